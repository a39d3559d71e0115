"""Operators given by a user's functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxprox.operators.base import Operator
from jaxprox.tracing.arrays import ArraySpec, as_numbers, as_shape, is_complex
from jaxprox.tracing.closures import Closure, hoist
from jaxprox.tracing.control import transpose
from jaxprox.tracing.pairs import as_complex, conjugate, in_width_of
from jaxprox.tracing.pytree import static

_Product = Callable[[Array], Array]


class Function(Operator):
    """The linear map `matvec`, written in JAX for one vector, with `shape` (rows, columns).

    `rmatvec` is the adjoint: the transpose, conjugated if the map is complex. Without it, that
    comes from reverse-mode differentiation of `matvec`. `orthonormal_rows=True` is a promise,
    unchecked, that `A A^H = I`. A solution can be differentiated in whatever the functions close
    over.
    """

    _shape: tuple[int, int] = static()
    _orthonormal_rows: bool = static()
    _functions: tuple[_Product, _Product | None] | None = static()
    _closures: tuple[Closure, Closure | None] | None

    def __init__(
        self,
        matvec: Callable[[Array], Array],
        shape: tuple[int, int],
        rmatvec: Callable[[Array], Array] | None = None,
        *,
        orthonormal_rows: bool = False,
    ) -> None:
        if not callable(matvec) or not (rmatvec is None or callable(rmatvec)):
            raise TypeError("Function(matvec, shape, rmatvec): matvec and rmatvec must be callable")
        rows, columns = as_shape(shape, "Function's shape", ranks=(2,))
        if orthonormal_rows and rows > columns:
            raise ValueError(f"Function: shape {shape} has too many rows for orthonormal_rows")
        self._set(_shape=(rows, columns), _orthonormal_rows=bool(orthonormal_rows))
        self._set(_functions=(matvec, rmatvec), _closures=None)

    def __repr__(self) -> str:
        return f"Function(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def orthonormal_rows(self) -> bool:
        return self._orthonormal_rows

    def matvec(self, x: Array) -> Array:
        x = self._operand(x, self.shape[1])
        if x.ndim == 2:
            return jax.vmap(self.matvec, 1, 1)(x)
        forward, _ = self._products()
        image = self._checked(forward(x), "matvec", self.shape[0])
        check_keeps_imaginary_part(x, image, "Function's matvec")
        return in_width_of(x.dtype, image)

    def rmatvec(self, y: Array) -> Array:
        y = self._operand(y, self.shape[0])
        if y.ndim == 2:
            return jax.vmap(self.rmatvec, 1, 1)(y)
        _, backward = self._products()
        if backward is not None:
            return in_width_of(y.dtype, self._checked(backward(y), "rmatvec", self.shape[1]))
        y = y if is_complex(y) or not self._is_complex(y.dtype) else as_complex(y)
        return conjugate(transpose(self.matvec, self.shape[1], conjugate(y)))

    def _is_complex(self, dtype: DTypeLike) -> bool:
        if self._closures is not None:
            return any(is_complex(output.aval) for output in self._closures[0].jaxpr.outvars)
        return is_complex(jax.eval_shape(lambda: self.matvec(jnp.zeros(self.shape[1], dtype))))

    def _products(self) -> tuple[_Product, _Product | None]:
        products = self._closures or self._functions
        assert products is not None
        return products

    def _checked(self, output: Any, name: str, length: int) -> Array:
        output = as_numbers(output, f"the value of Function's {name}")
        self._check_shape(output.shape, name, length)
        return output

    def _check_shape(self, shape: tuple[int, ...], name: str, length: int) -> None:
        if shape != (length,):
            raise ValueError(
                f"Function: {name} returned shape {shape}, but an operator of shape {self.shape} "
                f"must return shape {(length,)}"
            )

    def _bind(self, x: ArraySpec) -> Self:
        if self._closures is not None:
            return self

        def hoisted(function: Callable, name: str, inputs: int, outputs: int) -> Closure:
            closure = hoist(function, jax.ShapeDtypeStruct((inputs,), x.dtype))
            if jax.tree_util.treedef_is_leaf(closure.outputs):
                for output in closure.jaxpr.outvars:
                    self._check_shape(output.aval.shape, name, outputs)
            return closure

        (rows, columns), (matvec, rmatvec) = self.shape, self._products()
        forward = hoisted(matvec, "matvec", columns, rows)
        backward = None if rmatvec is None else hoisted(rmatvec, "rmatvec", rows, columns)
        # The functions go, lest a compilation cache keep alive the tracers that they close over.
        return self._replace(_functions=None, _closures=(forward, backward))


def check_keeps_imaginary_part(operand: Array, product: Array, name: str) -> None:
    """Raise if a user's product, written for real numbers, has dropped half of a complex one."""
    if is_complex(operand) and not is_complex(product):
        raise TypeError(
            f"{name} returned real values for a complex operand, so it is not linear. If the "
            "imaginary part is meant to go, pass the function itself in place of an operator"
        )
