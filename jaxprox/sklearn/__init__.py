"""Penalised linear models with scikit-learn's interface.

Each minimises, over coefficients w and an unpenalised intercept,

    mean(loss) + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) / 2 * ||w||_2^2),

where the mean is weighted by `sample_weight`. X may be dense or sparse, and is not standardised.
With an intercept its columns are centred for the solve, so shifting one changes `intercept_` alone.
Solves are in float64, whatever JAX's default. The estimators share these parameters:

- `alpha`: the penalty's strength, or "cv" for the one with the least held-out loss.
- `l1_ratio`: 1 for the lasso, 0 for ridge.
- `fit_intercept`: whether there is an intercept.
- `alphas`, `cv`: for `alpha="cv"`, the strengths to try or their number, and the folds in any
  form that `sklearn.model_selection.check_cv` takes.
- `tol`, `max_iter`: the `tol` and `max_steps` of `jaxprox.minimize`.

Fitting sets `coef_`, `intercept_`, `alpha_` and `n_iter_`; with `alpha="cv"`, also `alphas_` and
`cv_losses_`, of shape (folds, alphas). A failed solve gives scikit-learn's `ConvergenceWarning`.
So does a fold that cannot be fitted, which is left out; if none can be, `fit` raises `ValueError`.
"""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("jaxprox.sklearn needs scikit-learn: pip install scikit-learn")

from jaxprox.sklearn.classifier import LogisticClassifier
from jaxprox.sklearn.regressors import GLMRegressor, StudentTRegressor

__all__ = ["GLMRegressor", "LogisticClassifier", "StudentTRegressor"]
