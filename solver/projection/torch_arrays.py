"""The adapter for PyTorch tensors, whose functions are those of `array_libraries.Adapter`.

Each derivative of a transform is again a `_Transform`, so derivatives of any order work, and each one is charged.
"""

from typing import Any

import torch

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.projection.array_libraries import LinearOperator


class _Transform(torch.autograd.Function):  # type: ignore[misc]
    """M or its adjoint, applied to a complex tensor."""

    @staticmethod
    def forward(x: Any, operator: LinearOperator) -> Any:
        return torch.from_numpy(operator.gate.call(operator.apply, x.numpy(force=True))).to(x.device)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.operator = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: Any) -> Any:
        """Apply the adjoint. PyTorch's gradients are conjugate derivatives, so no conjugation is needed."""
        return _Transform.apply(gradient, context.operator.adjoint), None

    @staticmethod
    def jvp(context: Any, tangent: Any, _: None) -> Any:
        return _Transform.apply(tangent, context.operator)

    @staticmethod
    def vmap(info: Any, axes: Any, x: Any, operator: LinearOperator) -> Any:
        return _Transform.apply(x.movedim(axes[0], 0), operator), 0


def transform(operator: LinearOperator, x: Any, plane: Any) -> Any:
    return _Transform.apply(x.to(torch.promote_types(x.dtype, torch.complex64)), operator)


def multiply(x: Any, factor: RealArray) -> Any:
    dtype = torch.promote_types(x.dtype, torch.float32).to_real()
    return x * torch.tensor(factor, dtype=dtype, device=x.device)


def project_on_modulus(x: Any, modulus: RealArray) -> Any:
    nonzero = torch.where(x == 0, 1, x)
    return multiply(nonzero / nonzero.abs(), modulus)


def report(operator: LinearOperator, x: Any) -> None:
    transform(operator, x.detach(), None)
