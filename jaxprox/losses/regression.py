"""Losses on the residual `u - y`. Of a complex one, they see the modulus."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import Elementwise, promoting
from jaxprox.tracing.arrays import Numbers, is_complex
from jaxprox.tracing.pairs import squared_modulus, times
from jaxprox.tracing.pytree import floats


def _residual(loss: Elementwise, u: Array) -> Array:
    return u - loss.y.astype(u.dtype)


class Squared(Elementwise):
    """`(u - y)^2 / 2`."""

    majorant_is_bound = True

    @promoting
    def terms(self, u: Array) -> Array:
        return squared_modulus(_residual(self, u)) / 2


class MultiSquared(Squared):
    """`|u_i - y_i|^2 / 2` for each row of a target of shape (m, k); x has shape (n, k)."""

    _takes_one_column = True

    def _prepare(self) -> None:
        if self.y.ndim != 2:
            raise ValueError(
                f"MultiSquared's target must have shape (samples, outputs), not {self.y.shape}; "
                "for one output use Squared"
            )
        super()._prepare()


class Robust(Elementwise):
    """A loss `psi(r)` whose `psi'(r) / r` falls with `|r|`, and so gives a quadratic above it."""

    majorant_is_bound = True

    def majorant(self, u: Array) -> Array:
        return self._weighted(type(self)._slope_over_residual, u)

    def _slope_over_residual(self, u: Array) -> Array:
        raise NotImplementedError

    def _width(self) -> tuple[str, Array]:
        """The name and value of the parameter that says which residuals are large."""
        raise NotImplementedError

    def _prepare(self) -> None:
        super()._prepare()
        self._fit_to_y(self._width()[0])

    def _violations(self) -> dict[str, Any]:
        name, width = self._width()
        return {**super()._violations(), f"{name} must be positive": width <= 0}


class StudentT(Robust):
    """`log(1 + (u - y)^2 / nu)`: nonconvex, for noise with heavy tails."""

    nu: Numbers = floats()

    @promoting
    def terms(self, u: Array) -> Array:
        return jnp.log1p(squared_modulus(_residual(self, u)) / self.nu)

    def _slope_over_residual(self, u: Array) -> Array:
        return 2 / (self.nu + squared_modulus(_residual(self, u)))

    def _width(self) -> tuple[str, Array]:
        return "nu", self.nu


class Huber(Robust):
    """`r^2 / 2` where `|r| <= delta` and `delta (|r| - delta / 2)` beyond, with `r = u - y`."""

    delta: Numbers = floats(default=1.0)

    @promoting
    def terms(self, u: Array) -> Array:
        r = _residual(self, u)
        if is_complex(r):
            within = abs(r) <= self.delta
            delta = jnp.where(within, 0, self.delta)
            return jnp.where(within, squared_modulus(r) / 2, delta * (abs(r) - delta / 2))
        # Unlike `clip`, this has a whole derivative at the joint.
        clipped = jnp.where(abs(r) <= self.delta, r, jnp.sign(r) * self.delta)
        return clipped * (r - clipped / 2)

    def _slope_over_residual(self, u: Array) -> Array:
        return 1 / jnp.maximum(abs(_residual(self, u)) / self.delta, 1)

    def _width(self) -> tuple[str, Array]:
        return "delta", self.delta


class Tukey(Robust):
    """The biweight `c^2 / 6 (1 - (1 - (r / c)^2)^3)` of `r = u - y`, constant beyond `|r| = c`.

    It is nonconvex, and flat where every residual exceeds `c`: start from a Huber fit.
    The default `c` suits noise of unit scale.
    """

    c: Numbers = floats(default=4.685)

    @promoting
    def terms(self, u: Array) -> Array:
        r = self._capped_residual(u)
        s = self._squared_share(r)
        # Expanded, so that small residuals do not cancel against 1.
        return squared_modulus(r) / 6 * (3 - s * (3 - s))

    def _slope_over_residual(self, u: Array) -> Array:
        return (1 - self._squared_share(self._capped_residual(u))) ** 2

    def _capped_residual(self, u: Array) -> Array:
        r = _residual(self, u)
        return jnp.where(abs(r) > self.c, self.c.astype(r.dtype), r)

    def _squared_share(self, r: Array) -> Array:
        return squared_modulus(times(1 / self.c, r) if is_complex(r) else r / self.c)

    def _width(self) -> tuple[str, Array]:
        return "c", self.c
