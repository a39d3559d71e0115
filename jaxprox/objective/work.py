"""Counting the work of a solve."""

from typing import NamedTuple

from jax import Array

from jaxprox.tracing.control import count


class Work(NamedTuple):
    """The counts that become `Stats`."""

    inner_steps: Array | int = 0
    cg_steps: Array | int = 0
    products: Array | int = 0

    @classmethod
    def none(cls) -> "Work":
        """Zeros, in the dtype that a loop's carry needs."""
        return cls(count(), count(), count())

    def plus(self, other: "Work") -> "Work":
        return Work(*(count(a) + count(b) for a, b in zip(self, other, strict=True)))

    def plus_products(self, products: Array | int) -> "Work":
        return self.plus(Work(products=products))
