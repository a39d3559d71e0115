"""The loss of quantile regression, which alone among the losses is not smooth."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.losses.base import RealElementwise, promoting
from jaxprox.tracing.arrays import Numbers
from jaxprox.tracing.pytree import floats


class Quantile(RealElementwise):
    """`max(quantile * r, (quantile - 1) * r)` of `r = y - u`: the pinball loss.

    It has a kink at zero, so it is solved with multipliers, as constraints are. `minimize`, `path`,
    `lambda_max` and `cross_validate` take it, by the default method.

    >>> import jaxprox as jp
    >>> f = jp.Datafit(Quantile([1.0, 2.0, 4.0, 8.0, 100.0], 0.5), [[1.0]] * 5)
    >>> print(jp.minimize(f, None, [0.0]).x.round(3))
    [4.]
    """

    quantile: Numbers = floats()

    @promoting
    def terms(self, u: Array) -> Array:
        r = self.y - u
        return jnp.where(r > 0, self.quantile, self.quantile - 1) * r

    def _prepare(self) -> None:
        super()._prepare()
        self._fit_to_y("quantile")

    def _violations(self) -> dict[str, Any]:
        outside = (self.quantile <= 0) | (self.quantile >= 1)
        return {**super()._violations(), "quantile must lie strictly between 0 and 1": outside}
