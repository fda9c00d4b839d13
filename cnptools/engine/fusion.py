"""Running many elementwise operations in one compiled pass.

A statistic and its derivatives come to over a hundred small operations. One NumPy call
for each would cost more than the arithmetic, so they become a program for one kernel,
which works through the elements in blocks that stay in the cache. Transcendental
functions stay with NumPy, which has vector versions of them.
"""

from collections.abc import Container, Mapping, Sequence

import numpy as np

from cnptools.engine.arrays import Floats, chain
from cnptools.engine.graph import Constant, Elementwise, Function, Node, ordered
from cnptools.engine.kernels import Op, run_program

# Below this many operations, copying the operands in and out is not worth it.
_FEWEST_OPERATIONS = 6

# For each function, its instruction and the order in which that takes the arguments.
_INSTRUCTIONS: Mapping[Function, tuple[int, tuple[int, int, int]]] = {
    np.add: (Op.ADD, (0, 1, 1)),
    np.subtract: (Op.SUBTRACT, (0, 1, 1)),
    np.multiply: (Op.MULTIPLY, (0, 1, 1)),
    np.square: (Op.MULTIPLY, (0, 0, 0)),
    np.divide: (Op.DIVIDE, (0, 1, 1)),
    chain: (Op.CHAIN, (0, 1, 1)),
    np.negative: (Op.NEGATIVE, (0, 0, 0)),
    np.where: (Op.WHERE, (0, 1, 2)),
    np.less: (Op.LESS, (0, 1, 1)),
    np.greater: (Op.LESS, (1, 0, 0)),
    np.less_equal: (Op.LESS_EQUAL, (0, 1, 1)),
    np.greater_equal: (Op.LESS_EQUAL, (1, 0, 0)),
    np.equal: (Op.EQUAL, (0, 1, 1)),
    np.logical_and: (Op.AND, (0, 1, 1)),
}


def _is_fusable(node: Node) -> bool:
    return isinstance(node, Elementwise) and node.function in _INSTRUCTIONS


class _Program(Node):
    """Computes several nodes of one size, and lays them end to end."""

    def __init__(self, results: Sequence[Node], operations: Sequence[Node]) -> None:
        operands: list[Node] = []
        numbers: dict[str, int] = {}
        # Equal instructions share a register, which removes repeated subexpressions.
        instructions: dict[tuple[int, ...], int] = {}
        registers: dict[Node, int] = {}
        for node in operations:
            assert isinstance(node, Elementwise)
            for source in node.sources:
                if source not in registers:
                    fetch = (*_fetch(source, operands, numbers), 0, 0)
                    registers[source] = instructions.setdefault(
                        fetch, len(instructions)
                    )
            operation, (i, j, k) = _INSTRUCTIONS[node.function]
            own = node.sources
            instruction = (
                int(operation),
                registers[own[i]],
                registers[own[j]],
                registers[own[k]],
            )
            registers[node] = instructions.setdefault(instruction, len(instructions))
        code = [(each[0], target, *each[1:]) for each, target in instructions.items()]
        code += [(int(Op.STORE), registers[n], k, 0, 0) for k, n in enumerate(results)]
        super().__init__(len(results) * results[0].size, operands)
        self._count = len(results)
        self._numbers = np.array([float.fromhex(each) for each in numbers])[:, None]
        self._code = np.array(code, dtype=np.int64).ravel()
        self._registers = len(instructions)

    def compute(self, *values: Floats) -> Floats:
        lanes = max([value.shape[1] for value in values])
        operands = np.empty((len(values), self.size // self._count, lanes))
        for operand, value in zip(operands, values, strict=True):
            operand[...] = value
        results = np.empty((self._count, operands[0].size))
        flat = operands.reshape(len(values), -1)
        run_program(results, flat, self._numbers, self._code, self._registers)
        return results.reshape(self.size, lanes)


def _fetch(
    node: Node, operands: list[Node], numbers: dict[str, int]
) -> tuple[int, int]:
    if isinstance(node, Constant) and node.size == 1:
        # By its text, since the two zeros are equal but not the same.
        return int(Op.FILL), numbers.setdefault(node.values.item().hex(), len(numbers))
    operands.append(node)
    return int(Op.LOAD), len(operands) - 1


class _Result(Node):
    """One of a program's results."""

    def __init__(self, program: _Program, place: int, original: Node) -> None:
        super().__init__(original.size, [program])
        self.active = original.active
        self._rows = slice(place * original.size, (place + 1) * original.size)

    def compute(self, *values: Floats) -> Floats:
        return values[0][self._rows]


def fused(nodes: Sequence[Node], known: Container[Node] = ()) -> list[Node]:
    """Nodes with the same values, which are computed together. All are of one size.

    They are for evaluating, and cannot be differentiated. What is `known` is computed
    anyway, so it is not computed again.
    """
    operations = ordered(nodes, lambda node: node in known or not _is_fusable(node))
    if len(operations) < _FEWEST_OPERATIONS:
        return list(nodes)
    results = [node for node in nodes if _is_fusable(node) and node not in known]
    program = _Program(results, operations)
    made = {node: _Result(program, place, node) for place, node in enumerate(results)}
    return [made.get(node, node) for node in nodes]
