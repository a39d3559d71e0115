"""From held-out losses of shape (folds, lams) to a choice of lam, in NumPy or JAX."""

from jaxprox.tracing.arrays import Numbers, namespace


def folds_to_use(scored: Numbers) -> Numbers:
    """The folds with a score at the first lam that has the most. Lams compare on these alone."""
    return scored[:, namespace(scored).argmax(scored.sum(axis=0))]


def mean_and_error(losses: Numbers) -> tuple[Numbers, Numbers]:
    """The unweighted mean over the folds used, and its standard error, which takes two folds."""
    xp = namespace(losses)
    used = folds_to_use(xp.isfinite(losses))[:, None]
    count = used.sum(dtype=losses.dtype)
    mean = xp.where(used, losses, 0).sum(axis=0) / xp.where(count > 0, count, xp.nan)
    squares = xp.where(used, (losses - mean[None]) ** 2, 0).sum(axis=0)
    return mean, xp.sqrt(squares / xp.where(count > 1, count * (count - 1), xp.nan))


def least(mean_loss: Numbers) -> Numbers:
    """The position of the least entry that is not NaN, if there is one."""
    xp = namespace(mean_loss)
    return xp.argmin(xp.where(xp.isnan(mean_loss), xp.inf, mean_loss))


def within_one_error(lams: Numbers, mean_loss: Numbers, losses: Numbers) -> Numbers:
    """The position of the largest lam whose loss is within one standard error of the least."""
    xp, best = namespace(mean_loss), least(mean_loss)
    limit = mean_loss[best] + xp.nan_to_num(mean_and_error(losses)[1][best])
    return xp.argmax(xp.where(mean_loss <= limit, lams, -xp.inf))
