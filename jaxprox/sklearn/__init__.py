"""Penalised linear models with scikit-learn's interface.

Each minimises, over coefficients w and an unpenalised intercept,

    mean(loss) + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) / 2 * ||w||_2^2),

where the mean is weighted by `sample_weight`. X may be dense or sparse. With an intercept its
columns are centred for the solve, so shifting one changes `intercept_` alone.
Solves are in float64, whatever JAX's default. The estimators share these parameters:

- `alpha`: the penalty's strength, or "cv" for the one with the least held-out loss.
- `l1_ratio`: 1 for the lasso, 0 for ridge. With `alpha="cv"`, it may be a list to choose from.
- `fit_intercept`: whether there is an intercept.
- `alphas`, `cv`: for `alpha="cv"`, the strengths to try or their number, and the folds in any
  form that `sklearn.model_selection.check_cv` takes.
- `tol`, `max_iter`: the `tol` and `max_steps` of `jaxprox.minimize`.
- `feature_groups`: a label for each feature, or the size of consecutive groups. `||w||_1` then
  becomes the sum over groups of `sqrt(features in it) * ||w_group||_2`, so that a group enters or
  leaves whole. With several classes, a group holds its features' coefficients for all of them.
- `positive`: whether no coefficient may be negative.
- `signs`: instead, a number for each feature: 1 if its coefficient must not be negative, -1 if it
  must not be positive, and 0 if it is free.
- `verbose`: whether to show a progress bar for `alpha="cv"`, and otherwise a line of progress.
- `cv_rule`: "min" for the best alpha, or "1se" for the largest within one standard error of it.
- `scoring`: the name of a score of scikit-learn's, or a scorer, to choose by in place of the loss.
- `penalty_factor`: a factor on each feature's penalty, which is not rescaled. Zero leaves a feature
  free, and infinity leaves it out. Any other value must be the same throughout a group.
- `standardize`: whether to penalise as if the columns had unit variance, which each fold of
  `alpha="cv"` measures on its own training rows. `coef_` stays in the data's units.

A pandas Series for `feature_groups`, `signs` or `penalty_factor` is aligned by label if its index
holds X's column names. Arguments with an entry for each sample are read by position. No array may
hold None or NaN.

`fit`, `predict` and `score` take `offset=`, which is added to the linear predictor. It may be -inf
for a sample of weight zero, and in `predict`. `fit` passes `groups=` to the splitter, directly or
through scikit-learn's metadata routing.

Fitting sets `coef_`, `intercept_`, `alpha_`, `l1_ratio_` and `n_iter_`. `summary` then gives
standard errors. `alpha="cv"` also sets, for the chosen `l1_ratio_`: `alphas_`; `coef_path_`, with a
`coef_` for each; and `cv_losses_`, of shape (folds, alphas), which with `scoring` holds minus the
scores.

A failed solve gives scikit-learn's `ConvergenceWarning`. So does a fold that cannot be fitted,
which is left out; if none can be, `fit` raises `ValueError`. A best alpha at an end of the grid,
beyond which a better one may lie, gives a `UserWarning`.
"""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("jaxprox.sklearn needs scikit-learn: pip install scikit-learn")

from jaxprox.sklearn.classifier import LogisticClassifier
from jaxprox.sklearn.regressors import GLMRegressor, StudentTRegressor
from jaxprox.sklearn.survival import CoxRegressor

__all__ = ["CoxRegressor", "GLMRegressor", "LogisticClassifier", "StudentTRegressor"]
