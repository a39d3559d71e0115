"""Penalised quantile regression, beside scikit-learn's: `python -m benchmarks.quantiles`."""

import argparse
import functools

import numpy as np
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

from benchmarks.timing import best_time
from jaxprox.sklearn import GLMRegressor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=20)
    parser.add_argument("--quantile", type=float, default=0.8)
    parser.add_argument("--alpha", type=float, default=0.01)
    parser.add_argument("--solver", default="highs", help="scikit-learn's, such as highs-ipm")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    X = rng.normal(size=(options.rows, options.columns))
    y = X @ (np.arange(options.columns) < 5) + rng.standard_t(3, options.rows)
    settings = {"alpha": options.alpha, "quantile": options.quantile}
    ours = GLMRegressor(loss="quantile", **settings)
    peer = QuantileRegressor(solver=options.solver, **settings)
    for name, model in (("jaxprox, first call", ours), ("jaxprox", ours), ("scikit-learn", peer)):
        seconds = best_time(functools.partial(model.fit, X, y), budget=0).seconds
        loss = mean_pinball_loss(y, model.predict(X), alpha=options.quantile)
        objective = loss + options.alpha * abs(model.coef_).sum()
        print(f"{name:<20}{seconds:8.2f} s, objective {objective:.10f}", flush=True)


if __name__ == "__main__":
    main()
