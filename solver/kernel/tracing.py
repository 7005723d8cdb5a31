"""Python that writes a compiled function by being run once.

Plain Python happens while the code is written: a `for` over a range is unrolled, and an `if` leaves no trace. What is
done with an `Index`, with `Floats` or with the vectors, and the loops of `repeat`, become the function's instructions.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

FLOAT = ir.FloatType()
INTEGER = ir.IntType(64)
_VECTOR_BYTES = 64  # at most
_builder: ContextVar[Any] = ContextVar("builder")


def builder() -> Any:
    """LLVM's, at the end of what has been written so far."""
    return _builder.get()


@contextlib.contextmanager
def writing(module: Any, name: str, result: Any, arguments: Sequence[Any]) -> Iterator[Any]:
    """Inside, instructions go into a new function of those LLVM types."""
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    function.attributes.add("nounwind")
    function.attributes.alignstack = _VECTOR_BYTES  # or the speed of spilled registers would depend on the caller
    token = _builder.set(ir.IRBuilder(function.append_basic_block()))
    try:
        yield function
    finally:
        _builder.reset(token)


@dataclass(frozen=True)
class Index:
    """An integer that is known only when the function runs."""

    value: Any

    def __add__(self, other: "Index | int") -> "Index":
        return Index(builder().add(self.value, _integer(other)))

    def __sub__(self, other: "Index | int") -> "Index":
        return Index(builder().sub(self.value, _integer(other)))

    def __mul__(self, other: int) -> "Index":
        return Index(builder().mul(self.value, _integer(other)))


def _integer(index: Index | int) -> Any:
    if isinstance(index, Index):
        return index.value
    return INTEGER(index)


@dataclass(frozen=True)
class Floats:
    """A place in an array of float32."""

    pointer: Any

    def __add__(self, offset: Index | int) -> "Floats":
        return Floats(builder().gep(self.pointer, [_integer(offset)]))

    def load(self, kind: Any) -> Any:
        return builder().load(builder().bitcast(self.pointer, kind.as_pointer()), align=4)

    def store(self, value: Any) -> None:
        builder().store(value, builder().bitcast(self.pointer, value.type.as_pointer()), align=4)

    def integer(self) -> Index:
        """The 32-bit integer that lies here instead."""
        return Index(builder().sext(self.load(ir.IntType(32)), INTEGER))

    def listed(self, k: int) -> "Floats":
        """Address k of a list of 64-bit addresses that lies here instead."""
        return Floats((self + 2 * k).load(FLOAT.as_pointer()))


def repeat(count: Index | int) -> Iterator[Index]:
    """A loop of the compiled function, from 0. Python goes through its body once."""
    if count == 0:
        return
    code = builder()
    before = code.block
    body = code.append_basic_block()
    after = code.append_basic_block()
    if isinstance(count, Index):
        code.cbranch(code.icmp_signed(">", count.value, INTEGER(0)), body, after)
    else:
        code.branch(body)
    code.position_at_end(body)
    index = code.phi(INTEGER)
    index.add_incoming(INTEGER(0), before)
    yield Index(index)
    following = code.add(index, INTEGER(1))
    index.add_incoming(following, code.block)
    code.cbranch(code.icmp_signed("<", following, _integer(count)), body, after)
    code.position_at_end(after)


def cases(index: Index, count: int) -> Iterator[int]:
    """Each value from 0 that the index may have. Python writes the body for all, and the function runs one."""
    code = builder()
    after = code.append_basic_block()
    switch = code.switch(index.value, after)
    for case in range(count):
        body = code.append_basic_block()
        switch.add_case(INTEGER(case), body)
        code.position_at_end(body)
        yield case
        code.branch(after)
    code.position_at_end(after)


def subroutine(write: Callable[..., None]) -> Callable[..., None]:
    """Write a method of `Floats` once in each compiled function, and call it there, instead of repeating its code."""

    @functools.wraps(write)
    def call(owner: object, *arrays: Floats) -> None:
        module = builder().module
        name = write.__qualname__
        if name not in module.globals:
            with writing(module, name, ir.VoidType(), [FLOAT.as_pointer()] * len(arrays)) as function:
                function.linkage = "internal"
                write(owner, *map(Floats, function.args))
                builder().ret_void()
        builder().call(module.globals[name], [each.pointer for each in arrays])

    return call
