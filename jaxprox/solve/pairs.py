"""From the penalties of complex unknowns to those of their pairs of reals."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxprox.penalties import L1, Constraint, Penalty, PerLeaf, TotalVariation, Zero, as_penalty
from jaxprox.penalties.algebra import Composed, Compound
from jaxprox.penalties.custom import is_users_own
from jaxprox.penalties.moduli import refuse_complex
from jaxprox.penalties.pairs import PairConstraint, PairPenalty
from jaxprox.solve.layout import Layout
from jaxprox.tracing.arrays import Shape


class Jumps(Compound):
    """`TotalVariation` of a complex x, for which no string can be pulled taut."""

    tv: TotalVariation

    description = "TotalVariation of a complex x"

    def check_shape(self, shape: Shape) -> None:
        self.tv.check_shape(shape)

    @property
    def norm(self) -> Penalty:
        return object.__new__(L1)._replace(lam=self.tv.lam)

    @property
    def differences(self) -> Callable:
        return jnp.diff


def for_complex(g: Penalty) -> Penalty:
    """g in a form that takes a complex x, or an error that names the part which does not."""

    def is_settled(part: Any) -> bool:
        # The penalty in an `.of` term sees what its map gives, which may be real.
        is_special = isinstance(part, Composed | Jumps | TotalVariation)
        # A user's own may likewise hand any penalty that it holds something real.
        return is_special or (
            isinstance(part, Penalty) and (part._needs_order or is_users_own(part))
        )

    def settle(part: Any) -> Any:
        if getattr(part, "_needs_order", False):
            refuse_complex(part)
        return Jumps(part) if isinstance(part, TotalVariation) else part

    return jax.tree.map(settle, g, is_leaf=is_settled)


def penalty_on_pairs(g: Penalty, shape: Shape) -> Penalty:
    """g of the complex array of this shape, as a penalty of its pairs."""
    kind = PairConstraint if isinstance(g, Constraint) else PairPenalty
    return g if type(g) is Zero else kind(for_complex(g), shape)


def per_leaf(penalties: Sequence[Any], layout: Layout) -> PerLeaf:
    """A penalty for each leaf, as one of the solver's array."""
    own = list(map(as_penalty, penalties))
    for at in layout.complex_at:
        own[at] = penalty_on_pairs(own[at], layout.shapes[at])
    return PerLeaf(tuple(own), layout.real_shapes)
