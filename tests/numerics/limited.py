"""One function, `log(1 + e^u)`, written in ways that each support only some derivatives."""

import jax
import jax.numpy as jnp
import numpy as np


def usual(u):
    return jnp.logaddexp(0, u)


@jax.custom_vjp
def reverse_twice(u):
    return usual(u)


reverse_twice.defvjp(lambda u: (reverse_twice(u), u), lambda u, bar: (bar * jax.nn.sigmoid(u),))


@jax.custom_vjp
def forward_over_reverse(u):
    return usual(u)


forward_over_reverse.defvjp(lambda u: (usual(u), u), lambda u, bar: (bar * jax.nn.sigmoid(u),))


def forward_alone(u):
    def add_a_quarter(carry):
        return carry[0] + 1, carry[1] + usual(u) / 4

    return jax.lax.while_loop(lambda carry: carry[0] < 4, add_a_quarter, (0, 0 * u))[1]


def _softplus(u):
    return np.logaddexp(0, np.asarray(u))


def _pull_back(u, bar):
    return np.asarray(bar) / (1 + np.exp(-np.asarray(u)))


def no_derivative(u):
    return jax.pure_callback(_softplus, u, u)


gradient_alone = jax.custom_vjp(no_derivative)
gradient_alone.defvjp(
    lambda u: (no_derivative(u), u), lambda u, bar: (jax.pure_callback(_pull_back, u, u, bar),)
)

LIMITED = {
    "reverse twice": reverse_twice,
    "forward over reverse": forward_over_reverse,
    "forward alone": forward_alone,
    "gradient alone": gradient_alone,
}
