"""The resting wavefront: the centre about which the frames' wavefronts scatter."""

import numpy as np

from .._arrays import Array

_REPEATED = 0.05  # of the usual squared distance, within which two wavefronts are the same one


def resting_wavefront(phases: Array, lit: Array) -> Array:
    """Return the centre's posterior mean, for independent Gaussian wavefronts without piston.

    Either one of the n is the bench at rest, and so the centre, or none is. In d dimensions, one
    whose squared distance from the others' mean is m times what a centre's would be has the Bayes
    factor ln B = d / 2 (ln n - m (1 - 1 / n)).
    """
    apart = _overlaps(_slopes(phases, lit))
    apart = np.add.outer(apart.diagonal(), apart.diagonal()) - 2 * apart
    phases = phases[~np.tril(apart <= _REPEATED * apart.mean(), -1).any(axis=1)]
    if (count := len(phases)) < 3:
        return np.asarray(phases.mean(axis=0), float)
    # Turbulence has most dimensions in its slopes, and a mirror's few modes in their heights.
    slopes, heights = _overlaps(_slopes(phases, lit)), _overlaps(phases[:, lit])
    overlaps = max((slopes + w * (heights - slopes) for w in np.arange(4) / 4), key=_dimensions)
    distances = overlaps.diagonal() * count**2 / (count - 1)
    ratios = distances * (count - 2) / np.maximum(1 - distances / count, 1e-12)
    factors = _dimensions(overlaps) / 2 * (np.log(count) - ratios * (1 - 1 / count))
    # That one of them is at rest is as likely beforehand as that none is.
    factors = np.append(factors, np.log(count))
    odds = np.exp(factors - factors.max())
    return np.asarray(np.tensordot((odds[:-1] + odds[-1] / count) / odds.sum(), phases, 1))


def _slopes(phases: Array, lit: Array) -> Array:
    down, across = np.diff(phases, axis=1), np.diff(phases, axis=2)
    return np.hstack([down[:, lit[1:] & lit[:-1]], across[:, lit[:, 1:] & lit[:, :-1]]])


def _overlaps(rows: Array) -> Array:
    """Return the products of the rows' departures from their mean, with a trace of 1."""
    rows = rows - rows.mean(axis=0, dtype=float)
    return np.asarray(rows @ rows.T / (np.sum(rows**2) or 1))


def _dimensions(overlaps: Array) -> float:
    """The cosines between independent vectors scatter by d^(-1/2)."""
    norms = np.sqrt(overlaps.diagonal() + 1e-12)
    cosines = (overlaps / np.outer(norms, norms))[np.triu_indices(len(norms), 1)]
    return float(1 / (cosines.var() + 1e-12))
