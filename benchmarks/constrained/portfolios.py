"""`vmap` over 256 portfolios of 50 assets, beside a loop over Clarabel.

    python -m benchmarks.constrained.portfolios

Each has its own covariance and returns, and a budget, caps, sector limits and a limit on turnover.
Clarabel's time is the one that it reports, so CVXPY's is left out. So is our compiling.
"""

import cvxpy as cp
import jax
import numpy as np

import jaxprox as jp
from benchmarks.constrained.convex_problems import Case, Market
from benchmarks.timing import Compiled

PORTFOLIOS, ASSETS = 256, 50


def by_clarabel(market: Market) -> tuple[float, float]:
    """The optimal value at Clarabel's default tolerance, and its seconds."""
    objective, constraints = market.model(cp.Variable(ASSETS))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL)
    return np.asarray(problem.value).item(), problem.solver_stats.solve_time or np.nan


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    markets = [Market.draw(np.random.default_rng(seed), ASSETS) for seed in range(PORTFOLIOS)]

    def solve(covariance: jax.Array, returns: jax.Array) -> jp.Result:
        market = markets[0]._replace(covariance=covariance, returns=returns)
        return jp.minimize(market.risk_less_return, market.constraints(), market.held)

    data = np.stack([m.covariance for m in markets]), np.stack([m.returns for m in markets])
    result, seconds, compiling = Compiled(jax.vmap(solve)).time(*data)
    values, times = np.transpose([by_clarabel(market) for market in markets])
    objectives, violations = np.transpose(
        [
            Case(None, None, market.held, market.model).certify(x)
            for market, x in zip(markets, result.x, strict=True)
        ]
    )
    print(
        f"jaxprox {seconds:.2f} s after {compiling:.0f} s compiling; Clarabel {times.sum():.2f} s"
    )
    print(f"{result.success.sum()} successes, with {result.stats.steps.mean():.1f} rounds each")
    print(f"worst excess {np.max((objectives - values) / abs(values)):.0e}", end="; ")
    print(f"worst violation {violations.max():.0e}")


if __name__ == "__main__":
    main()
