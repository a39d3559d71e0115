"""Telling whether the best alpha may lie beyond the grid that `alpha="cv"` tried."""

import numpy as np

# Held-out losses that agree to this share come from the same fit.
_SAME_LOSS = 1e-12


def describe_short_grid(
    alpha: float, alphas: np.ndarray, losses: np.ndarray, could_rise: bool, ties_count: bool
) -> str:
    """Advice if `alpha` is at an open end of the falling `alphas`; otherwise empty.

    `losses` has a row for each fold. `could_rise` says whether the upper end is open, and
    `ties_count` whether equal losses show equal fits, as equal accuracies do not.
    """
    largest, smallest = alphas[0], alphas[-1]
    if largest == smallest:
        return ""
    # Where every alpha is too large to let a feature in, all tie and the first is chosen.
    chosen = losses[:, np.argmax(alphas == alpha)]
    last_is_best = np.allclose(losses[:, -1], chosen, rtol=_SAME_LOSS, atol=0, equal_nan=True)
    if (last_is_best if ties_count else alpha == smallest) and smallest > 0:
        return (
            f"alpha='cv' found nothing better than {smallest:.3g}, the last and smallest value of "
            "its grid, so a smaller alpha may do better. Give alphas a list that goes further, or "
            "ends in 0."
        )
    if alpha == largest and could_rise:
        return (
            f"alpha='cv' chose {largest:.3g}, the largest value of its grid, so a larger alpha may "
            "do better. Add larger values to alphas."
        )
    return ""
