"""The adapter for JAX arrays, whose functions are those of `array_libraries.Adapter`.

A transform is a JAX primitive that calls NumPy code when it is executed, so it is charged then and not when it is
traced. `jax.custom_vjp` would rule out forward derivatives. And `jax.pure_callback` would log a traceback when the
budget runs out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from drapsweep.solver.arrays import Array, RealArray
from drapsweep.solver.projection.array_libraries import LinearOperator

# The operands of both primitives are a batch of fields or stacks, and the number of a plane for each member.
_transform = Primitive("drapsweep_transform")
_transform_packed = Primitive("drapsweep_transform_packed")  # the same on packed arrays, in compiled code


def _to_complex(x: Any) -> Any:
    return x.astype(jnp.promote_types(x.dtype, jnp.complex64))


def _pack(x: Any) -> Any:
    """Return the bits of a complex array as 32-bit words, in one more dimension.

    `with jax.enable_x64()` does not reach the threads that run callbacks, where JAX would round to 32 bits.
    """
    words = jax.lax.bitcast_convert_type(jnp.stack([x.real, x.imag], axis=-1), jnp.uint32)
    return words.reshape(*x.shape, x.dtype.itemsize // 4)


def _unpack(words: Any, dtype: Any) -> Any:
    real = np.finfo(dtype).dtype
    if real.itemsize == 8:
        words = words.reshape(*words.shape[:-1], 2, 2)
    parts = jax.lax.bitcast_convert_type(words, real)
    return jax.lax.complex(parts[..., 0], parts[..., 1])


def _view_packed(words: Any, dtype: Any) -> Array:
    """Return the NumPy array that `_pack` has packed."""
    return np.asarray(np.ascontiguousarray(words).view(dtype)[..., 0])


def _add_side_effect() -> None:
    """Give the function that is being traced a side effect, since `jax.effects_barrier` waits only for those."""
    jax.debug.callback(lambda: None)


_empty_computation = jax.jit(_add_side_effect)


def _bind(x: Any, numbers: Any, operator: LinearOperator) -> Any:
    result = _transform.bind(x, numbers, operator=operator)
    if isinstance(result, jax.core.Tracer):
        _add_side_effect()
    return result


def _wait_for_compiled() -> None:
    """Wait for the computations that this thread has started, whether or not they succeed."""
    try:
        jax.effects_barrier()
    except jax.errors.JaxRuntimeError:
        # JAX remembers its latest computation with a callback, and would raise that one's error again at every barrier
        # and when Python exits. A computation that succeeds takes its place.
        with jax.core.eval_context():
            _empty_computation()


def _execute(x: Any, numbers: Any, *, operator: LinearOperator) -> Any:
    operator.gate.catch_up()  # x may be the result of compiled code that was stopped
    return jnp.asarray(operator.gate.call(operator.apply, np.asarray(x), np.asarray(numbers)))


def _result_type(x: Any, numbers: Any, *, operator: LinearOperator) -> Any:
    return jax.core.ShapedArray((*numbers.shape, *operator.out_shape), x.dtype)


def _packed_result_type(words: Any, numbers: Any, *, operator: LinearOperator, dtype: Any) -> Any:
    return jax.core.ShapedArray((*numbers.shape, *operator.out_shape, words.shape[-1]), words.dtype)


def _transform_by_packing(x: Any, numbers: Any, *, operator: LinearOperator) -> Any:
    return _unpack(_transform_packed.bind(_pack(x), numbers, operator=operator, dtype=x.dtype), x.dtype)


def _compile_packed(context: Any, *operands: Any, operator: LinearOperator, dtype: Any) -> Any:
    def execute(words: Array, numbers: Array) -> tuple[Array]:
        result = operator.gate.call_from_compiled(operator.apply, _view_packed(words, dtype), numbers)
        return (result[..., None].view(np.uint32),)

    operator.gate.wait_for_compiled = _wait_for_compiled
    results, _, _ = mlir.emit_python_callback(
        context, execute, None, operands, context.avals_in, context.avals_out, has_side_effect=True, returns_token=False
    )
    return results


def _push_forward(tangent: Any, x: Any, numbers: Any, *, operator: LinearOperator) -> Any:
    return _transform.bind(tangent, numbers, operator=operator)


def _transpose(cotangent: Any, x: Any, numbers: Any, *, operator: LinearOperator) -> Any:
    """Apply the transpose, which JAX pulls cotangents back with. It is the adjoint between two conjugations."""
    if isinstance(cotangent, ad.Zero):
        return None, None
    return jnp.conj(_bind(jnp.conj(cotangent), numbers, operator.adjoint)), None


def _batch(operands: Any, axes: Any, *, operator: LinearOperator) -> Any:
    size = next(each.shape[axis] for each, axis in zip(operands, axes, strict=True) if axis is not None)
    batched = [
        jnp.broadcast_to(each, (size, *each.shape)) if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in zip(operands, axes, strict=True)
    ]
    return _transform.bind(*batched, operator=operator), 0


_transform.def_impl(_execute)
_transform.def_abstract_eval(_result_type)
_transform_packed.def_abstract_eval(_packed_result_type)
mlir.register_lowering(_transform, mlir.lower_fun(_transform_by_packing, multiple_results=False))
mlir.register_lowering(_transform_packed, _compile_packed)
ad.defjvp(_transform, _push_forward, None)
ad.primitive_transposes[_transform] = _transpose
batching.primitive_batchers[_transform] = _batch


def transform(operator: LinearOperator, x: Any, plane: Any) -> Any:
    number = jnp.asarray(0 if plane is None else plane, jnp.int32)
    return _bind(_to_complex(jnp.asarray(x)), number, operator)


def multiply(x: Any, factor: RealArray) -> Any:
    return x * jnp.asarray(factor, np.finfo(jnp.promote_types(x.dtype, jnp.float32)).dtype)


def project_on_modulus(x: Any, modulus: RealArray) -> Any:
    nonzero = jnp.where(x == 0, 1, x)
    return multiply(nonzero / jnp.abs(nonzero), modulus)


def report(operator: LinearOperator, x: Any) -> None:
    result = transform(operator, jax.lax.stop_gradient(x), None)
    if isinstance(result, jax.core.Tracer):
        jax.debug.callback(lambda _: None, result.real.astype(jnp.float32))  # JAX drops a call whose result is unused
