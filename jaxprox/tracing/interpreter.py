"""Running a trace equation by equation, so as to change it on the way."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

from jaxprox.tracing import jaxprs, literals
from jaxprox.tracing.literals import Place
from jaxprox.tracing.varying import axes_of_type


def run(closed: Any, numbers: dict[Place, Any], *args: Any) -> list:
    """Evaluate `closed`, with `numbers` for the literals at those places.

    Jitted functions that close over arrays are inlined, so that an enclosing trace sees the arrays.
    """
    values = _values(closed, closed.eqns, numbers, args)
    return read_operands(values, numbers, literals.OUTPUTS, jaxprs.opened(closed).outvars)


def run_linear_solve_uncast(closed: Any, b: Any) -> Any:
    """Evaluate a trace of `custom_linear_solve`, each operand typed as its functions expect."""
    *earlier, solve = closed.eqns
    values = _values(closed, earlier, {}, (b,))
    uncast = {eqn.outvars[0]: eqn.invars[0] for eqn in earlier if eqn.primitive.name == "pvary"}
    expected = [aval for function in solve.params["jaxprs"] for aval in function.in_avals[:-1]]
    operands = [
        atom if axes_of_type(atom.aval) == axes_of_type(aval) else uncast[atom]
        for atom, aval in zip(solve.invars[:-1], expected, strict=True)
    ]
    return solve.primitive.bind(*(_read(values, atom) for atom in operands), b, **solve.params)[0]


def _values(closed: Any, equations: list[JaxprEqn], numbers: dict[Place, Any], args: tuple) -> dict:
    """The value of each variable of `closed`, once `equations` have run."""
    jaxpr = jaxprs.opened(closed)
    inputs = [*jaxprs.constants(closed), *args]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    with_changed_body = {place[0] for place in numbers if len(place) > 2}
    for index, equation in enumerate(equations):
        operands = read_operands(values, numbers, index, equation.invars)
        if index in with_changed_body or jaxprs.hides_arrays(equation):
            bodies: list[Callable] = [
                functools.partial(run, body, literals.within((index, which), numbers))
                for which, body in enumerate(literals.open_bodies(equation))
            ]
            outputs = _BUILDERS[equation.primitive.name](equation, bodies, operands)
        else:
            outputs = jaxprs.as_function(equation, jaxpr)(*operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def read_operands(values: dict, numbers: dict[Place, Any], index: int, atoms: Sequence) -> list:
    """The operands of equation `index`, with `numbers` in place of its literals."""
    return [numbers.get((index, at), _read(values, atom)) for at, atom in enumerate(atoms)]


def _read(values: dict, atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def _inlined(_: JaxprEqn, bodies: list[Callable], operands: list) -> list:
    return bodies[0](*operands)


def _checkpoint(equation: JaxprEqn, bodies: list[Callable], operands: list) -> list:
    return jax.checkpoint(bodies[0], policy=equation.params["policy"])(*operands)


def _cond(_: JaxprEqn, bodies: list[Callable], operands: list) -> list:
    return jax.lax.switch(operands[0], bodies, *operands[1:])


def _while(equation: JaxprEqn, bodies: list[Callable], operands: list) -> list:
    running, advance = bodies
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: running(*operands[:first], *carry)[0],
        lambda carry: advance(*operands[first:second], *carry),
        operands[second:],
    )


def _scan(equation: JaxprEqn, bodies: list[Callable], operands: list) -> list:
    # The parameters that count the operands differ between versions of JAX; the ranks do not.
    body = jaxprs.opened(equation.params["jaxpr"])
    carried = _count_unstacked(equation.outvars, body.outvars)
    unstacked = _count_unstacked(equation.invars, body.invars)
    fixed, start = operands[: unstacked - carried], operands[unstacked - carried : unstacked]

    def advance(carry: list, items: list) -> tuple[list, list]:
        outputs = bodies[0](*fixed, *carry, *items)
        return outputs[:carried], outputs[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    end, stacked = jax.lax.scan(advance, start, operands[unstacked:], **options)
    return [*end, *stacked]


def _count_unstacked(outside: Sequence, inside: Sequence) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))


_BUILDERS = {"jit": _inlined, "remat2": _checkpoint, "cond": _cond, "while": _while, "scan": _scan}
