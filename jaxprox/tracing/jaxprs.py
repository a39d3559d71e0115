"""Looking into a traced function, and running parts of it."""

from collections.abc import Callable, Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxprox.tracing.varying import Axes, axes_of_type

# These name a mesh axis, but send nothing along it.
_LOCAL_PRIMITIVES = ("axis_index", "pvary")


def inner_jaxprs(value: Any) -> Iterator[Any]:
    """The jaxprs in an equation's parameters: the bodies of its loops, branches and calls."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from inner_jaxprs(item)


def all_equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """The equations of `jaxpr` at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(list(equation.params.values())):
            yield from all_equations(inner)


def collective_axes(jaxpr: Any) -> Axes:
    """The named axes along which `jaxpr` communicates, as `psum` does."""
    named = [
        equation.params.get("axis_name", equation.params.get("axes"))
        for equation in all_equations(jaxpr)
        if equation.primitive.name not in _LOCAL_PRIMITIVES
    ]
    axes = [axis for entry in named for axis in (entry if isinstance(entry, tuple) else [entry])]
    return frozenset(axis for axis in axes if isinstance(axis, str))


def variables_read(equation: JaxprEqn) -> list[Any]:
    """The distinct inputs of `equation`, literals aside."""
    return list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, Literal)))


def as_function(equation: JaxprEqn, within: Any) -> Callable[..., list]:
    """An equation of the jaxpr `within`, as a function of its `variables_read`."""
    alone = getattr(within, "jaxpr", within).replace(
        constvars=[],
        invars=variables_read(equation),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
    )
    return jaxpr_as_fun(ClosedJaxpr(alone, []))


def hides_arrays(equation: JaxprEqn) -> bool:
    """Whether `equation` calls a jitted function that closes over arrays, at any remove."""
    if equation.primitive.name != "jit":
        return False
    called = equation.params["jaxpr"]
    return bool(called.consts) or any(map(hides_arrays, called.eqns))


def run_inlined(closed: ClosedJaxpr, *args: Any) -> list:
    """Evaluate `closed` with those calls inlined, so that an enclosing trace sees their arrays."""
    return _read(_run(closed, closed.jaxpr.eqns, args), closed.jaxpr.outvars)


def run_linear_solve_uncast(closed: ClosedJaxpr, b: Any) -> Any:
    """Evaluate a trace of `custom_linear_solve`, each operand typed as its functions expect."""
    *earlier, solve = closed.jaxpr.eqns
    values = _run(closed, earlier, (b,))
    uncast = {eqn.outvars[0]: eqn.invars[0] for eqn in earlier if eqn.primitive.name == "pvary"}
    expected = [aval for function in solve.params["jaxprs"] for aval in function.in_avals[:-1]]
    operands = [
        atom if axes_of_type(atom.aval) == axes_of_type(aval) else uncast[atom]
        for atom, aval in zip(solve.invars[:-1], expected, strict=True)
    ]
    return solve.primitive.bind(*_read(values, operands), b, **solve.params)[0]


def _run(closed: ClosedJaxpr, equations: list[JaxprEqn], args: tuple) -> dict:
    """The value of each variable of `closed`, once `equations` have run."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
    for equation in equations:
        if hides_arrays(equation):
            outputs = run_inlined(equation.params["jaxpr"], *_read(values, equation.invars))
        else:
            outputs = as_function(equation, jaxpr)(*_read(values, variables_read(equation)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def _read(values: dict, atoms: Any) -> list:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]
