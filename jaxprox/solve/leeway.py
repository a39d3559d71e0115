"""Which of the compiler's passes the solve of a problem can do without."""

from jaxprox.lagrangian.terms import Split
from jaxprox.losses import Elementwise
from jaxprox.objective.problem import Problem
from jaxprox.penalties.restriction import separates
from jaxprox.tracing.closures import Closure
from jaxprox.tracing.compiling import Leeway
from jaxprox.tracing.jaxprs import all_equations
from jaxprox.tracing.pytree import is_built_in, nodes


def leeway_for(problem: Problem) -> Leeway:
    """Nothing is assumed of code that a user wrote, beyond what its trace shows."""
    if not is_built_in(problem):
        return Leeway()
    functions = [node for node in nodes(problem) if isinstance(node, Closure)]
    used = {each.primitive.name for f in functions for each in all_equations(f.jaxpr)}
    return Leeway(
        has_only_known_loops=not used & {"while", "scan"},
        needs_no_hoisting=not (functions or problem.has_kinked_loss) and _is_ready_made(problem),
        mostly_factorises=isinstance(problem.g, Split) and problem.g.structure.interior_at_once,
    )


def _is_ready_made(problem: Problem) -> bool:
    """Whether f and g use their data as it is, with nothing to sort, index or factorise first."""
    if not (problem.is_datafit and isinstance(problem.loss, Elementwise)):
        return False
    return (problem.A.explicit or problem.A.orthonormal_rows) and separates(problem.g)
