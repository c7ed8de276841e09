"""The one rule by which data pay for a further term.

    ln B = (fall of the squared residuals) / (2 variance) - ln det(1 + information) / 2

B is the Bayes factor in Laplace's approximation, and the second part is Occam's factor (MacKay,
Neural Computation 4, 415, 1992). The core's minimiser maximises the same over a prior's weight.
"""

import numpy as np

from .._arrays import Array

STRONG = 3.0  # ln B (Kass and Raftery, JASA 90, 773, 1995)
_PATTERNS = 30  # the independent samples that a residual is worth if it is the model's own error


def log_bayes_factor(fall: Array | float, variance: float, information: Array | float = 0) -> Array:
    """Return ln B. A last axis is over independent directions of the further term.

    `information` is that of the data over that of the prior.
    """
    return np.asarray(np.sum(np.atleast_1d(fall / variance - np.log1p(information)), -1) / 2)


def is_favoured(squares: float, simpler: float, threshold: float = STRONG) -> bool:
    """Tell whether a model's squared residuals pay for it, against those of a simpler one.

    What is left counts as the model's own error and not as noise, so a short fit can be judged.
    """
    variance = max(squares / _PATTERNS, np.finfo(float).tiny)
    return bool(log_bayes_factor(simpler - squares, variance) > threshold)


def best_std(normal: Array, projection: Array, variance: float, stds: Array) -> tuple[Array, float]:
    """Return the multiple of one of `stds` that has the best evidence as a prior, and its ln B.

    `normal` is J'J, and `projection` is J'r with the coefficients at the prior's mean.
    """
    sizes, best = np.geomspace(1e-4, 3, 40)[:, None], (stds[0], -np.inf)
    for std in stds:
        values, vectors = np.linalg.eigh(std * normal * std[:, None] / variance)
        information = sizes**2 * values.clip(0)
        fall = (sizes * (std * projection @ vectors)) ** 2 / (variance * (1 + information))
        factors = log_bayes_factor(fall, variance, information)
        if factors.max() > best[1]:
            best = sizes[factors.argmax()] * std, float(factors.max())
    return best
