"""Writing vector code as Python: running a function on these values emits LLVM.

Every number is a vector of `WIDTH` lanes, and no operation mixes lanes. So what a lane
computes does not depend on its neighbours.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

WIDTH = 8

_INTEGER, _SHORT, _NUMBER = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_VECTOR = ir.VectorType(_NUMBER, WIDTH)
_BITS = ir.VectorType(_INTEGER, WIDTH)
# A routine gets the workspace and its arguments, and returns an integer.
_ROUTINE = ir.FunctionType(_INTEGER, [_VECTOR.as_pointer(), _INTEGER.as_pointer()])

_Operator = Callable[[Any, Any], "Value"]


def _arithmetic(name: str, *, reflected: bool = False) -> _Operator:
    def operator(self: "Value", other: Any) -> "Value":
        pair = [self.code, self.emitter.lifted(other, self.code.type)]
        pair = pair[::-1] if reflected else pair
        builder = self.emitter.builder
        if self.code.type != _VECTOR:
            return Value(self.emitter, getattr(builder, name)(*pair))
        # A product and a sum may become one instruction. Nothing is reordered.
        code = getattr(builder, f"f{name}")(*pair, flags=["contract"])
        return Value(self.emitter, code)

    return operator


def _comparison(symbol: str) -> _Operator:
    def operator(self: "Value", other: Any) -> "Value":
        builder = self.emitter.builder
        compare = builder.icmp_signed
        if self.code.type == _VECTOR:
            compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        right = self.emitter.lifted(other, self.code.type)
        return Value(self.emitter, compare(symbol, self.code, right))

    return operator


class Value:
    """An integer, or a vector of numbers, of their bits or of truth values."""

    def __init__(self, emitter: "Emitter", code: Any) -> None:
        self.emitter, self.code = emitter, code

    __add__, __radd__ = _arithmetic("add"), _arithmetic("add", reflected=True)
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("mul"), _arithmetic("mul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("div"), _arithmetic("div", reflected=True)
    __and__, __or__ = _arithmetic("and_"), _arithmetic("or_")
    __xor__ = _arithmetic("xor")
    __lshift__, __rshift__ = _arithmetic("shl"), _arithmetic("ashr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals, differs = _comparison("=="), _comparison("!=")

    def _made(self, instruction: str, *arguments: Any) -> "Value":
        code = getattr(self.emitter.builder, instruction)(self.code, *arguments)
        return Value(self.emitter, code)

    def __neg__(self) -> "Value":
        return self._made("fneg")

    def __invert__(self) -> "Value":
        return self._made("not_")

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    def __bool__(self) -> bool:
        raise TypeError("an emitted value is not known yet: use Emitter.when")

    def intrinsic(self, name: str, *others: "Value | float") -> "Value":
        """Apply one of LLVM's functions of numbers."""
        emitter = self.emitter
        arguments = [emitter.lifted(each, _VECTOR) for each in (self, *others)]
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        function = emitter.module.declare_intrinsic(
            f"llvm.{name}.v{WIDTH}f64", (), kind
        )
        return Value(emitter, emitter.builder.call(function, arguments))

    def choose(self, chosen: "Value | float", other: "Value | float") -> "Value":
        """As `np.where`, with this as the condition."""
        kinds = [each.code.type for each in (chosen, other) if isinstance(each, Value)]
        pair = (self.emitter.lifted(e, [*kinds, _VECTOR][0]) for e in (chosen, other))
        return self._made("select", *pair)

    def any(self) -> "Value":
        """Whether it is true in some lane."""
        return self._made("bitcast", ir.IntType(WIDTH)).differs(0)

    def count(self) -> "Value":
        """In how many lanes it is true."""
        return (
            self._made("bitcast", ir.IntType(WIDTH))
            ._made("zext", _INTEGER)
            ._made("ctpop")
        )

    def number(self) -> "Value":
        """Truth values as 1 and 0, or numbers as they are."""
        return self if self.code.type == _VECTOR else self.choose(1.0, 0.0)

    def truth(self) -> "Value":
        return self.differs(0.0) if self.code.type == _VECTOR else self

    def reinterpreted(self) -> "Value":
        """Numbers as their bits, or the reverse."""
        return self._made("bitcast", _BITS if self.code.type == _VECTOR else _VECTOR)


class _Memory:
    def __init__(self, emitter: "Emitter", pointer: Any) -> None:
        self._emitter, self._pointer = emitter, pointer

    def _at(self, index: Value | int) -> Any:
        offset = self._emitter.lifted(index, _INTEGER)
        return self._emitter.builder.gep(self._pointer, [offset])


class Vectors(_Memory):
    """Vectors that lie one after another."""

    def __getitem__(self, index: Value | int) -> Value:
        return Value(
            self._emitter, self._emitter.builder.load(self._at(index), align=8)
        )

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        value = value.number() if isinstance(value, Value) else value
        code = self._emitter.lifted(value, _VECTOR)
        self._emitter.builder.store(code, self._at(index), align=8)

    def __add__(self, index: Value | int) -> "Vectors":
        return Vectors(self._emitter, self._at(index))

    def prefetch(self, index: Value) -> None:
        """Start to bring a vector into the cache. It need not exist."""
        emitter, byte = self._emitter, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, *[_SHORT] * 3])
        function = emitter.module.declare_intrinsic("llvm.prefetch", (byte,), kind)
        address = emitter.builder.bitcast(self._at(index), byte)
        emitter.builder.call(function, [address, *map(_SHORT, (0, 3, 1))])

    def unless(self, condition: Value, other: "Vectors") -> "Vectors":
        pointer = self._emitter.builder.select(
            condition.code, other._pointer, self._pointer
        )
        return Vectors(self._emitter, pointer)


class Integers(_Memory):
    """A table of 32-bit integers."""

    def __getitem__(self, index: Value | int) -> Value:
        builder = self._emitter.builder
        return Value(
            self._emitter, builder.sext(builder.load(self._at(index)), _INTEGER)
        )

    def __setitem__(self, index: Value | int, value: Value | int) -> None:
        builder = self._emitter.builder
        short = builder.trunc(self._emitter.lifted(value, _INTEGER), _SHORT)
        builder.store(short, self._at(index))


class Numbers(_Memory):
    """A table of numbers, each the same in all lanes."""

    def __getitem__(self, index: Value | int) -> Value:
        builder, nothing = self._emitter.builder, _VECTOR(ir.Undefined)
        first = builder.insert_element(
            nothing, builder.load(self._at(index)), _SHORT(0)
        )
        zeros = ir.VectorType(_SHORT, WIDTH)(None)
        return Value(self._emitter, builder.shuffle_vector(first, nothing, zeros))

    def as_vectors(self) -> Vectors:
        pointer = self._emitter.builder.bitcast(self._pointer, _VECTOR.as_pointer())
        return Vectors(self._emitter, pointer)


class Variable:
    """A value that a loop may change."""

    def __init__(self, value: Value) -> None:
        self.value = value


class Emitter:
    """Emits one routine. `work` is the workspace, which holds every vector."""

    def __init__(self, module: Any, name: str) -> None:
        self.module = module
        function = ir.Function(module, _ROUTINE, name)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._workspace, self._arguments = function.args
        self.work = Vectors(self, self._workspace)
        self._variables: list[Variable] = []

    def lifted(self, value: Value | float, kind: Any) -> Any:
        if isinstance(value, Value):
            return value.code
        return kind([value] * WIDTH if isinstance(kind, ir.VectorType) else value)

    def constant(self, value: float) -> Value:
        """An `int` as an integer, and a `float` as a vector."""
        kind = _INTEGER if isinstance(value, int) else _VECTOR
        return Value(self, self.lifted(value, kind))

    def argument(self, place: Value | int, kind: type = Value) -> Any:
        """An integer, a table by its address, or `Vectors` by their first slot."""
        pointer = self.builder.gep(self._arguments, [self.lifted(place, _INTEGER)])
        integer = Value(self, self.builder.load(pointer))
        if kind is Value:
            return integer
        if kind is Vectors:
            return self.work + integer
        element = _SHORT if kind is Integers else _NUMBER
        return kind(self, self.builder.inttoptr(integer.code, element.as_pointer()))

    def call(self, address: Value, first_argument: Value) -> Value:
        """Call a routine, with the arguments of this one from some place on."""
        routine = self.builder.inttoptr(address.code, _ROUTINE.as_pointer())
        arguments = self.builder.gep(self._arguments, [first_argument.code])
        return Value(self, self.builder.call(routine, [self._workspace, arguments]))

    def finish(self, result: Value | None = None) -> None:
        code = self.lifted(0 if result is None else result, _INTEGER)
        self.builder.ret(
            code if code.type == _INTEGER else self.builder.zext(code, _INTEGER)
        )

    def variable(self, value: Value | float) -> Variable:
        made = Variable(value if isinstance(value, Value) else self.constant(value))
        self._variables.append(made)
        return made

    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A `for` over this emits its body once, as a loop while the condition holds."""
        builder, outer = self.builder, list(self._variables)
        before = builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        joins = [builder.phi(each.value.code.type) for each in outer]

        def join(block: Any) -> None:
            for variable, joined in zip(outer, joins, strict=True):
                joined.add_incoming(variable.value.code, block)
                variable.value = Value(self, joined)

        join(before)
        builder.cbranch(condition().code, body, after)
        builder.position_at_end(body)
        yield
        join(builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        self._variables = outer

    def range(
        self, start: Value | int, stop: Value | int, step: int = 1
    ) -> Iterator[Value]:
        """A loop over integers, as Python's."""
        index = self.variable(start)
        for _ in self.repeat(
            lambda: index.value < stop if step > 0 else index.value > stop
        ):
            yield index.value
            index.value += step
        self._variables.remove(index)

    def when(self, condition: Value) -> Iterator[None]:
        """A `for` over this emits a body that runs if a condition on integers holds."""
        builder, outer = self.builder, list(self._variables)
        before, values = builder.block, [each.value for each in outer]
        with builder.if_then(condition.code):
            yield
            within = builder.block
        for variable, value in zip(outer, values, strict=True):
            joined = builder.phi(value.code.type)
            joined.add_incoming(value.code, before)
            joined.add_incoming(variable.value.code, within)
            variable.value = Value(self, joined)
        self._variables = outer


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask on some systems.
        return ""


def has_wide_registers() -> bool:
    """Whether this processor has 32 registers that each hold a whole vector."""
    return "+avx512f" in _features()


class Library:
    """Compiled routines. Their code lives as long as this does."""

    def __init__(self, text: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(
            llvm.get_host_cpu_name(), _features(), opt=2, jit=True
        )
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def new_module() -> Any:
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    return module


@lru_cache(maxsize=32)
def compiled(text: str) -> Library:
    """Compile a module's text. Analyses of one form share it, whatever their numbers."""
    return Library(text)
