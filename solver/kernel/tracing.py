"""This module lets Python code write a compiled function, by being run once. The technique is called tracing.

Two kinds of code are mixed in a function that is traced:

- Plain Python runs while the function is being written. A `for` over a `range` is unrolled, and of an `if` only the
  branch that was taken remains.
- Operations on a `TracedInt`, a `FloatPointer` or a SIMD vector append LLVM instructions, which run when the compiled
  function is called. So do `repeat`, which writes a loop, and `cases`, which writes a switch.

For example, this writes a loop that copies n floats, although Python goes through its body only once:

    for i in repeat(n):
        (target + i).store((source + i).load(FLOAT))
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
_VECTOR_BYTES = 64  # the size of the widest SIMD vector
_builder: ContextVar[Any] = ContextVar("builder")


def builder() -> Any:
    """Return the LLVM builder that appends instructions to the function being written."""
    return _builder.get()


@contextlib.contextmanager
def new_function(module: Any, name: str, result: Any, arguments: Sequence[Any]) -> Iterator[Any]:
    """Add a function with these LLVM result and argument types to `module`, and write into it inside the `with`."""
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    function.attributes.add("nounwind")
    # Without this alignment, the speed of registers that spill to the stack would depend on the caller.
    function.attributes.alignstack = _VECTOR_BYTES
    token = _builder.set(ir.IRBuilder(function.append_basic_block()))
    try:
        yield function
    finally:
        _builder.reset(token)


@dataclass(frozen=True)
class TracedInt:
    """An integer whose value is known only when the compiled function runs."""

    value: Any

    def __add__(self, other: "TracedInt | int") -> "TracedInt":
        return TracedInt(builder().add(self.value, _llvm_integer(other)))

    def __sub__(self, other: "TracedInt | int") -> "TracedInt":
        return TracedInt(builder().sub(self.value, _llvm_integer(other)))

    def __mul__(self, other: int) -> "TracedInt":
        return TracedInt(builder().mul(self.value, _llvm_integer(other)))


def _llvm_integer(index: TracedInt | int) -> Any:
    if isinstance(index, TracedInt):
        return index.value
    return INTEGER(index)


@dataclass(frozen=True)
class FloatPointer:
    """A pointer into an array of float32. Adding n to it advances it by n floats."""

    pointer: Any

    def __add__(self, offset: TracedInt | int) -> "FloatPointer":
        return FloatPointer(builder().gep(self.pointer, [_llvm_integer(offset)]))

    def load(self, kind: Any) -> Any:
        """Load a value of the LLVM type `kind` from this address."""
        return builder().load(builder().bitcast(self.pointer, kind.as_pointer()), align=4)

    def store(self, value: Any) -> None:
        builder().store(value, builder().bitcast(self.pointer, value.type.as_pointer()), align=4)

    def load_int32(self) -> TracedInt:
        """Load the value at this address as a 32-bit integer instead of a float."""
        return TracedInt(builder().sext(self.load(ir.IntType(32)), INTEGER))

    def load_pointer(self, k: int) -> "FloatPointer":
        """Treat this address as the start of an array of 64-bit pointers, and load pointer `k`."""
        return FloatPointer((self + 2 * k).load(FLOAT.as_pointer()))


def repeat(count: TracedInt | int) -> Iterator[TracedInt]:
    """Write a loop from 0 to `count` − 1, and yield its index once so that the caller can write the body."""
    if count == 0:
        return
    code = builder()
    before = code.block
    body = code.append_basic_block()
    after = code.append_basic_block()
    if isinstance(count, TracedInt):
        code.cbranch(code.icmp_signed(">", count.value, INTEGER(0)), body, after)
    else:
        code.branch(body)
    code.position_at_end(body)
    index = code.phi(INTEGER)
    index.add_incoming(INTEGER(0), before)
    yield TracedInt(index)
    following = code.add(index, INTEGER(1))
    index.add_incoming(following, code.block)
    code.cbranch(code.icmp_signed("<", following, _llvm_integer(count)), body, after)
    code.position_at_end(after)


def cases(index: TracedInt, count: int) -> Iterator[int]:
    """Write a switch on `index`, and yield each value from 0 to `count` − 1 so that the caller can write its case.

    Python goes through the body for every value. The compiled function runs only the case that matches.
    """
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
    """Decorate a method so that its code is written once and then called, instead of being repeated at each use.

    The method's arguments must all be of type `FloatPointer`. Each compiled function gets one copy of the code, which
    is written for the first object that calls the method. So a function must not call it on two different objects.
    """

    @functools.wraps(write)
    def call(owner: object, *arrays: FloatPointer) -> None:
        module = builder().module
        name = write.__qualname__
        if name not in module.globals:
            with new_function(module, name, ir.VoidType(), [FLOAT.as_pointer()] * len(arrays)) as function:
                function.linkage = "internal"
                write(owner, *map(FloatPointer, function.args))
                builder().ret_void()
        builder().call(module.globals[name], [each.pointer for each in arrays])

    return call
