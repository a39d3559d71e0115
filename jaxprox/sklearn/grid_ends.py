"""Telling whether the best alpha may lie beyond the grid that `alpha="cv"` tried."""

import numpy as np

# Held-out losses that agree to this share come from the same fit.
_SAME_LOSS = 1e-12


def describe_short_grid(
    alpha: float, alphas: np.ndarray, losses: np.ndarray, shrinks: bool, could_rise: bool
) -> str:
    """Advice if `alpha` is at an open end of the falling `alphas`; otherwise empty.

    `losses` has a row for each fold. `shrinks` says whether a penalised feature is in the fit at
    `alpha`, and `could_rise` whether the grid could start higher.
    """
    largest, smallest = alphas[0], alphas[-1]
    if largest == smallest:
        return ""

    def ties_with_last(position: np.integer) -> bool:
        return np.allclose(losses[:, -1], losses[:, position], _SAME_LOSS, 0, equal_nan=True)

    # Where every alpha is too large to let a feature in, all tie and the first is chosen.
    last_is_best = ties_with_last(np.argmax(alphas == alpha))
    # A quantile fit, or an accuracy, stops changing once alpha is small enough.
    has_settled = shrinks and ties_with_last(np.argmax(alphas == smallest) - 1)
    if last_is_best and not has_settled and smallest > 0:
        return (
            f"alpha='cv' found nothing better than {smallest:.3g}, the last and smallest value of "
            "its grid, so a smaller alpha may do better. Give alphas a list that goes further, or "
            "ends in 0."
        )
    if alpha == largest and shrinks and could_rise:
        return (
            f"alpha='cv' chose {largest:.3g}, the largest value of its grid, so a larger alpha may "
            "do better. Add larger values to alphas."
        )
    return ""
