"""The resting wavefront: the centre about which the frames' wavefronts scatter."""

import numpy as np

from .._arrays import Array

_REPEATED = 0.05  # of the usual squared distance, within which two wavefronts are the same one
_TINY = 1e-12


def resting_wavefront(phases: Array, lit: Array) -> Array:
    """Return the centre's posterior mean, for independent Gaussian wavefronts without piston.

    Either one of the n is the bench at rest, and so the centre, or none is. In d dimensions, the
    Bayes factor of wavefront x is

        ln B = d / 2 (ln n - m (1 - 1 / n) + ln(|mean|^2 / |x|^2)),

    where x is m times as far, squared, from the others' mean as a centre would be. The last term is
    the centre's prior, which lies about the stated reference and has no scale.
    """
    slopes = _overlaps(_slopes(phases, lit))
    apart = np.add.outer(slopes.diagonal(), slopes.diagonal()) - 2 * slopes
    phases = phases[~np.tril(apart <= _REPEATED * apart.mean(), -1).any(axis=1)]
    if (n := len(phases)) < 3:
        return np.asarray(phases.mean(axis=0), float)
    # Turbulence has most dimensions in its slopes, and a mirror's few modes in their heights.
    slopes, heights = _overlaps(_slopes(phases, lit)), _overlaps(phases[:, lit])
    overlaps = max((slopes + w * (heights - slopes) for w in np.arange(4) / 4), key=_dimensions)
    distances = _centred(overlaps).diagonal() * n**2 / (n - 1)
    m = distances * (n - 2) / np.maximum(1 - distances / n, _TINY)
    prior = max(overlaps.mean(), 1 / (n * (n - 1))) / (overlaps.diagonal() + _TINY)
    factors = _dimensions(overlaps) / 2 * (np.log(n * prior) - m * (1 - 1 / n))
    factors = np.append(factors, np.log(n))  # None is as likely beforehand as any one of them.
    odds = np.exp(factors - factors.max())
    return np.asarray(np.tensordot((odds[:-1] + odds[-1] / n) / odds.sum(), phases, 1))


def _slopes(phases: Array, lit: Array) -> Array:
    down, across = np.diff(phases, axis=1), np.diff(phases, axis=2)
    return np.hstack([down[:, lit[1:] & lit[:-1]], across[:, lit[:, 1:] & lit[:, :-1]]])


def _overlaps(rows: Array) -> Array:
    """Return the rows' products, over their summed squared distances from their mean."""
    rows = rows.astype(float)
    return np.asarray(rows @ rows.T / (len(rows) * rows.var(axis=0).sum() or 1))


def _centred(overlaps: Array) -> Array:
    centring = np.eye(len(overlaps)) - 1 / len(overlaps)
    return np.asarray(centring @ overlaps @ centring)


def _dimensions(overlaps: Array) -> float:
    """The cosines between independent vectors scatter by d^(-1/2)."""
    norms = np.sqrt(np.abs((centred := _centred(overlaps)).diagonal()) + _TINY)
    cosines = (centred / np.outer(norms, norms))[np.triu_indices(len(norms), 1)]
    return float(1 / (cosines.var() + _TINY))
