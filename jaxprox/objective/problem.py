"""The problem as the methods see it: one array x, a smooth term and a convex penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.losses import Elementwise, Loss, Quantile, Squared
from jaxprox.numerics.vectors import LinearMap, epsilon, finite_or_zero, sums
from jaxprox.objective.datafit import Datafit
from jaxprox.objective.functions import BlackBox, ModelFit
from jaxprox.operators import Operator
from jaxprox.penalties import Penalty
from jaxprox.penalties.coercive import is_shrinkage
from jaxprox.penalties.custom import has_own_prox, is_users_own
from jaxprox.tracing.control import linearize
from jaxprox.tracing.polynomials import is_piecewise_polynomial
from jaxprox.tracing.pytree import OwnState, Pytree, static

# Above this many, `jnp.sum` takes one kernel by itself.
_FEW_SAMPLES = 4095


class Point(NamedTuple):
    """x, with what is known of the objective there."""

    x: Array
    smooth: Array
    """f at x."""
    fun: Array
    """f + g at x."""
    gradient: Array
    image: Array
    """`A x` for a datafit; otherwise empty."""

    @property
    def penalty_value(self) -> Array:
        return self.fun - self.smooth

    @property
    def term_size(self) -> Array:
        """The size of the terms that make up the objective; NaN for a bad x or gradient."""
        x, gradient = self.x, self.gradient
        first_order, nan = sums(jnp.abs(gradient) * jnp.abs(x), 0 * gradient + 0 * x)
        return jnp.abs(self.smooth) + jnp.abs(self.penalty_value) + first_order + nan

    @property
    def is_finite(self) -> Array:
        """Whether a step can start here."""
        return jnp.isfinite(self.fun) & ~jnp.isnan(self.term_size)


class Problem(Pytree):
    """f + g. The concave part of a nonconvex g counts as smooth."""

    f: Datafit | ModelFit | BlackBox
    g: Penalty
    centre: Array | None = None
    """The columns' means, if `centring.py` has changed the variables."""
    known_gram: OwnState = None
    """In a fold of a cross-validation, what `curvature/shared_gram.py` has formed for it."""
    products_only: bool = static(default=False)
    """Whether to form no matrix from f's data, as under a `vmap` that shares them."""
    coercive: bool = static(default=False)
    """Whether g is known to rise without bound in every direction; never in a plain call."""
    first_stage: bool = static(default=False)
    """Whether to leave out what few problems need, as `solve/stages.py` describes."""

    @property
    def is_datafit(self) -> bool:
        """Whether f is a loss of `A x`. A loss of a nonlinear model is a `ModelFit`."""
        return isinstance(self.f, Datafit)

    @property
    def datafit(self) -> Datafit:
        """f, which the caller knows to be one."""
        assert isinstance(self.f, Datafit)
        return self.f

    @property
    def is_model_fit(self) -> bool:
        return isinstance(self.f, ModelFit)

    @property
    def model_fit(self) -> ModelFit:
        """f, which the caller knows to be one."""
        assert isinstance(self.f, ModelFit)
        return self.f

    @property
    def A(self) -> Operator:
        return self.datafit.A

    @property
    def loss(self) -> Loss:
        return (self.model_fit if self.is_model_fit else self.datafit).loss

    @property
    def fits_residuals(self) -> bool:
        """Whether f is a loss that is least where the predictions equal the targets y."""
        if not (self.is_datafit or self.is_model_fit):
            return False
        return isinstance(self.loss, Elementwise) and self.loss.majorant_is_bound

    @property
    def has_built_in_loss(self) -> bool:
        """Whether f is one of the library's losses, all of which are bounded below."""
        return not isinstance(self.f, BlackBox) and not is_users_own(self.loss)

    @property
    def has_kinked_loss(self) -> bool:
        """Whether f is not smooth after all. `solve/quantile.py` then moves it into g."""
        return not isinstance(self.f, BlackBox) and isinstance(self.loss, Quantile)

    @property
    def is_polynomial(self) -> bool:
        """Whether f is a plain function whose trace shows it to be piecewise polynomial."""
        if not isinstance(self.f, BlackBox):
            return False
        jaxpr = self.f.function.jaxpr
        return is_piecewise_polynomial(jaxpr, jaxpr.invars[:1])

    @property
    def may_have_tails(self) -> bool:
        """Whether f + g could fall along a line for ever, and yet level off. No polynomial does."""
        if self.coercive:
            return False
        return not ((self.fits_residuals and self.has_built_in_loss) or self.is_polynomial)

    @property
    def seldom_has_tails(self) -> bool:
        """Whether g is a shrinkage with a scalar `lam`, so that a tail needs `lam == 0`."""
        return is_shrinkage(self.g) and not vars(self.g)["lam"].ndim and self.may_have_tails

    @property
    def may_have_poles(self) -> bool:
        """Whether f could fall without bound towards a finite point."""
        return not (self.has_built_in_loss or self.is_polynomial)

    @property
    def is_bounded_below(self) -> bool:
        """Whether f + g is known to be."""
        return self.has_built_in_loss and not has_own_prox(self.g)

    @property
    def has_columns(self) -> bool:
        """Whether f is a datafit on a dense matrix whose columns may be read."""
        return self.is_datafit and self.A.explicit and not self.products_only

    @property
    def penalty(self) -> Penalty:
        """The convex term."""
        return self.g.convex_part()

    @property
    def gradient_cost(self) -> int:
        """The products in a gradient, or in a Hessian product."""
        return 2 if self.is_datafit else 1

    @property
    def image_cost(self) -> int:
        """The products in `image`."""
        return int(self.is_datafit)

    def aux(self, x: Array) -> Any:
        """What f returns beside its value, if anything."""
        return None if isinstance(self.f, Datafit) else self.f.aux(x)

    def image(self, x: Array) -> Array:
        """`A x`. Without an A it is empty, so that the same arithmetic serves both kinds of f."""
        return self.A.matvec(x) if self.is_datafit else jnp.zeros(0, x.dtype)

    def zero_image(self, x: Array) -> Array:
        """The image of zero, at no cost."""
        return jnp.zeros(self.loss.shape if self.is_datafit else 0, x.dtype)

    def smooth(self, x: Array, image: Array) -> Array:
        """The smooth term at x, at no cost in products."""
        value = self.loss(image) if self.is_datafit else self.f(x)
        return (value if self.g.convex else value + self.g.concave_part(x)).astype(x.dtype)

    def value(self, x: Array, image: Array) -> Array:
        """f + g at an x in the domain of g."""
        return self.smooth(x, image) + self.penalty.finite_value(x)

    def evaluate(self, x: Array, image: Array | None = None) -> Point:
        """The `Point` at x. Passing its image saves a product."""
        image = self.image(x) if image is None else image
        if self.is_datafit:
            return self.assemble(x, image, self.A.rmatvec(self.loss.gradient(image)))
        smooth, gradient = jax.value_and_grad(self.smooth)(x, image)
        return Point(x, smooth, smooth + self.penalty.finite_value(x), gradient, image)

    def assemble(self, x: Array, image: Array, gradient: Array) -> Point:
        """The `Point` at x, given its image and the datafit's gradient, at no cost in products."""
        smooth = self.smooth(x, image)
        fun = smooth + self.penalty.finite_value(x)
        return Point(x, smooth, fun, self.with_concave_slope(x, gradient), image)

    def with_concave_slope(self, x: Array, gradient: Array) -> Array:
        """The smooth term's gradient, given the datafit's."""
        return gradient if self.g.convex else gradient + jax.grad(self.g.concave_part)(x)

    def hessian(self, point: Point) -> LinearMap:
        """The smooth term's Hessian, linearised once for any number of products."""
        if not self.is_datafit:
            return linearize(lambda x: self.evaluate(x).gradient, point.x)
        A, weigh = self.A, self.loss_hessian(point.image)
        return lambda v: A.rmatvec(weigh(A.matvec(v))) + self.concave_curvature(point.x) * v

    def loss_hessian(self, image: Array) -> LinearMap:
        """The Hessian of a datafit's loss."""
        if not isinstance(self.loss, Elementwise):
            return self.loss.hessian(image)
        curvature = self.loss_curvature(image)
        return lambda v: curvature * v

    def loss_curvature(self, image: Array) -> Array:
        """That Hessian's diagonal. An infinite entry is left out, as it would spoil all others."""
        return finite_or_zero(self.loss.curvature(image))

    def loss_majorant(self, image: Array) -> Array:
        """The cautious stand-in for `loss_curvature`."""
        return finite_or_zero(self.loss.majorant(image))

    def total_majorant(self, image: Array) -> Array:
        """Its sum over the samples, for each output."""
        majorant = self.loss_majorant(image)
        # XLA is slow to work `sums` out in advance, as it does if the curvature is constant.
        if majorant.ndim > 1 or majorant.size > _FEW_SAMPLES or isinstance(self.loss, Squared):
            return jnp.sum(majorant, axis=0)
        return sums(majorant)[0]

    def concave_curvature(self, x: Array) -> Array | float:
        """The diagonal Hessian of g's concave part."""
        if self.g.convex:
            return 0.0
        return jax.jvp(jax.grad(self.g.concave_part), (x,), (jnp.ones_like(x),))[1]

    def along(self, point: Point, direction: Array, image: Array) -> Callable[[Array], Array]:
        """f + g as a function of the step size along `direction`, whose image is `image`."""
        return lambda size: self.value(point.x + size * direction, point.image + size * image)

    def project(self, x: Array) -> Array:
        """x if it is in the domain of g, else the nearest point that is."""
        nearest = self.nearest(x)
        if self.penalty.is_indicator and self.penalty.separable:
            return nearest  # Clipping leaves a point inside exactly as it is.
        return jnp.where(jnp.isfinite(self.penalty(x)), x, nearest)

    def nearest(self, x: Array) -> Array:
        """`project` for a trial point, which rounding may move. It trusts the prox alone."""
        # As its step vanishes, the prox tends to the projection on the domain.
        return self.penalty.prox(x, jnp.asarray(epsilon(x) ** 2, x.dtype))
