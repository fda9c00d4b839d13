"""Recording `einsum`, and through it every kind of dot product."""

from collections.abc import Sequence
from math import prod
from string import ascii_letters

import numpy as np

from cnptools.engine.graph import Constant
from cnptools.engine.operations import EscapeError, Shaped, contract, total

_Operand = tuple[str, Shaped]


def einsum(subscripts: str, arrays: Sequence[Shaped]) -> Shaped:
    """Contract arrays two at a time, constants first so that they fold."""
    letters, output = _parse(subscripts, [len(array.shape) for array in arrays])
    operands = [_without_stretch(*pair) for pair in zip(letters, arrays, strict=True)]
    sizes = {
        letter: size
        for names, array in operands
        for letter, size in zip(names, array.shape, strict=True)
    }
    operands.sort(key=lambda operand: not isinstance(operand[1].node, Constant))
    result = operands.pop(0)
    while operands:
        result, other = _next_pair(result, operands, output)
        needed = output + "".join(names for names, _ in operands)
        result = _contract_pair(result, other, needed, sizes)
    result = _sum_out(result, output)
    present = [letter for letter in output if letter in result[0]]
    shape = tuple(sizes.get(letter, 1) for letter in output)
    return Shaped(_arranged(result, [present]).node, shape)


def _next_pair(
    result: _Operand, operands: list[_Operand], output: str
) -> tuple[_Operand, _Operand]:
    """Take the partner that leaves fewest dimensions, with a constant on the left."""

    def rank(index: int) -> int:
        others = "".join(names for i, (names, _) in enumerate(operands) if i != index)
        return len(set(result[0] + operands[index][0]) & set(output + others))

    other = operands.pop(min(range(len(operands)), key=rank))
    return (other, result) if isinstance(other[1].node, Constant) else (result, other)


def _parse(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """Spell out the ellipses and the implicit output."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in ascii_letters if letter not in subscripts)
    letters = []
    widest = 0
    for names, rank in zip(inputs.split(","), ranks, strict=True):
        width = rank - len(names.replace("...", ""))
        widest = max(widest, width)
        letters.append(names.replace("...", spare[:width][::-1]))
    if not arrow:
        once = sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1)
        output = "..." + "".join(once)
    if any(len(set(names)) < len(names) for names in letters):
        raise EscapeError("it takes a diagonal inside einsum")
    return letters, output.replace("...", spare[:widest][::-1])


def _without_stretch(names: str, array: Shaped) -> _Operand:
    """Drop axes of length one, which einsum broadcasts."""
    kept = [axis for axis, size in enumerate(array.shape) if size != 1]
    shape = tuple(array.shape[axis] for axis in kept)
    return "".join(names[axis] for axis in kept), Shaped(array.node, shape)


def _sum_out(operand: _Operand, needed: str) -> _Operand:
    names, array = operand
    axes = [axis for axis, letter in enumerate(names) if letter not in needed]
    return "".join(letter for letter in names if letter in needed), total(array, axes)


def _arranged(operand: _Operand, groups: list[list[str]]) -> Shaped:
    """Transpose and reshape so that each group of letters is one axis."""
    names, array = operand
    axes = [[names.index(letter) for letter in group] for group in groups]
    shape = [prod(array.shape[axis] for axis in group) for group in axes]
    order = [axis for group in axes for axis in group]
    return array.take(np.transpose(array.numbered(), order).reshape(shape))


def _contract_pair(
    first: _Operand, second: _Operand, needed: str, sizes: dict[str, int]
) -> _Operand:
    first = _sum_out(first, needed + second[0])
    second = _sum_out(second, needed + first[0])
    shared = [letter for letter in first[0] if letter in second[0]]
    stack = [letter for letter in shared if letter in needed]
    inner = [letter for letter in shared if letter not in needed]
    rows = [letter for letter in first[0] if letter not in shared]
    columns = [letter for letter in second[0] if letter not in shared]
    product = contract(
        _arranged(first, [stack, rows, inner]),
        _arranged(second, [stack, inner, columns]),
    )
    names = "".join(stack + rows + columns)
    return names, Shaped(product.node, tuple(sizes[letter] for letter in names))
