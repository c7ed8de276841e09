"""The shift between two planes of a through-focus stack.

Defocus multiplies an object's spectrum by a real, even function. So the cross-spectrum of two
planes is real, of either sign, but for the ramp of a shift. Their correlation may have a peak, a
dip or a ring, but it is symmetric about the shift, and that centre is what is sought. For a strong
object this holds only on average, so the cross-spectrum is smoothed by keeping only short lags.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .spectra import FREQUENCIES, LAG_WIDTH, LAGS, Spectrum, lags_near, smoothed

_LARGEST_SHIFT = 0.25  # of the frame
_EVIDENCE = 15.0  # about the log-likelihood that two planes show the same object
_VAGUE = 2.0  # pixels of standard error at which a measurement is dropped
_SYMMETRY = 0.6  # 1 for a real cross-spectrum, 0 for a random one
_TILES = 5
_TIED = 2 * LAGS.size**2 / (np.pi * LAG_WIDTH**2)  # points that the smoothing ties together


class Link(NamedTuple):
    """The (dy, dx) of one plane against another, and its inverse covariance, in pixels."""

    shift: NDArray[np.float64]
    precision: NDArray[Any]


def link(first: list[Spectrum], second: list[Spectrum]) -> Link | None:
    """Measure how far `second` lies from `first`; None if they have nothing in common."""
    found = [one for one in map(_link, first, second) if one is not None]
    return max(found, key=lambda one: np.linalg.det(one.precision), default=None)


def _link(first: Spectrum, second: Spectrum) -> Link | None:
    from scipy import fft

    correlation = fft.irfft2(second.values * first.values.conj(), first.shape)
    fit = _refine(correlation, np.zeros(2), first, second)
    start = _rough_centre(correlation)
    if np.abs(start - fit[1]).max() > 0.75:
        other = _refine(correlation, start, first, second)
        fit = other if other[0] > 1.5 * fit[0] else fit
    evidence, shift, cross, weight = fit
    turn = np.exp(2j * np.angle(cross))
    curvature = (FREQUENCIES * weight * turn.real) @ FREQUENCIES.T
    symmetric = weight @ turn.real > _SYMMETRY * weight.sum()
    if evidence < _EVIDENCE or not symmetric or np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    # How the estimate answers to the imaginary part of each point of the cross-spectrum.
    slopes = 2 * FREQUENCIES * weight * cross.real / np.maximum(np.abs(cross) ** 2, 1e-30)
    pulls = _pulls(first, second, shift, np.linalg.solve(curvature, slopes) / (4 * np.pi))
    asymmetry = np.linalg.solve(curvature, FREQUENCIES * weight * turn.imag) / (4 * np.pi)
    covariance = pulls @ pulls.T + _TIED * asymmetry @ asymmetry.T + 1e-5 * np.eye(2)
    covariance *= np.outer(first.pixel, first.pixel)
    if np.trace(covariance) > _VAGUE**2:
        return None
    return Link(shift * first.pixel, np.linalg.inv(covariance))


def _refine(
    correlation: NDArray[Any], shift: NDArray[np.float64], first: Spectrum, second: Spectrum
) -> tuple[float, NDArray[np.float64], NDArray[np.complex128], NDArray[np.float64]]:
    """Move `shift` until the cross-spectrum is real; return evidence, shift, spectrum, weights."""
    averaged = 0.7 * correlation.size / (np.pi * LAG_WIDTH**2)  # frequencies in each point
    shared, power = np.sqrt(first.signal * second.signal), first.power * second.power
    for _ in range(20):
        cross = smoothed(correlation, shift)
        coherence = np.minimum(np.abs(cross) ** 2 / power, 1)
        weight = shared * np.maximum(coherence - 2 / averaged, 0) / (1.05 - coherence)
        turn = np.exp(2j * np.angle(cross))  # squared, so that the sign drops out
        information = (FREQUENCIES * weight) @ FREQUENCIES.T + 1e-12 * np.eye(2)
        step = np.linalg.solve(information, FREQUENCIES @ (weight * turn.imag)) / (4 * np.pi)
        shift = shift - step
        if np.abs(step).max() < 1e-3:
            break
    return float(averaged / _TIED * (weight @ turn.real)), shift, cross, weight


def _pulls(
    first: Spectrum,
    second: Spectrum,
    shift: NDArray[np.float64],
    influence: NDArray[np.float64],
) -> NDArray[np.float64]:
    """Return how far each tile of the frame pulls the estimate, (2, tiles), in pixels.

    The fringes of a strong edge move sideways with z, which is no noise and looks like a drift.
    Only the disagreement between parts of the frame shows how large that error is.
    """
    from scipy import fft

    shape = first.shape
    ramp_y = np.exp(2j * np.pi * shift[0] * np.fft.fftfreq(shape[0]))[:, None]
    ramp_x = np.exp(2j * np.pi * shift[1] * np.fft.rfftfreq(shape[1]))
    pair = np.array([first.values, second.values * ramp_y * ramp_x], np.complex64)
    planes = fft.irfft2(pair, shape)
    taper = lags_near(np.broadcast_to(1.0, shape), np.zeros(2), LAG_WIDTH)
    rows, columns = (np.arange(_TILES) * size // _TILES for size in shape)
    pulls = []
    for along_axis in influence:
        kernel = np.zeros(shape, np.float32)
        short = np.fft.fft2(along_axis.reshape(taper.shape)).imag * taper
        np.add.at(kernel, np.ix_(LAGS % shape[0], LAGS % shape[1]), short)
        filtered = fft.irfft2(pair * fft.rfft2(kernel), shape)
        density = (planes[0] * filtered[1] - planes[1] * filtered[0]) / 2
        pulls.append(np.add.reduceat(np.add.reduceat(density, rows), columns, axis=1).ravel())
    energy = np.add.reduceat(np.add.reduceat((planes**2).sum(axis=0), rows), columns, axis=1)
    # The fit absorbs two tiles' worth of disagreement, which is all of it if few hold detail.
    busy = energy.sum() ** 2 / np.sum(energy**2)
    # Objects cut by the frame's edge all err the same way, inwards or outwards.
    inner = energy[1:-1, 1:-1].sum() / energy.sum()
    return np.asarray(np.multiply(pulls, busy / max(busy - 2, 1) * max(0.4 / (inner + 0.01), 1)))


def _rough_centre(correlation: NDArray[Any]) -> NDArray[np.float64]:
    """Return the centre of symmetry to half a pixel: where the correlation folds onto itself."""
    from scipy import fft

    reach = np.array([int(_LARGEST_SHIFT * size) for size in correlation.shape])
    patch = correlation[np.ix_(*(np.arange(-far, far + 1) for far in reach))]
    size = [fft.next_fast_len(4 * far + 1, real=True) for far in reach]
    # The square lifts the pattern above the noise at the many other lags.
    folded = fft.irfft2(fft.rfft2(patch * np.abs(patch), size) ** 2, size)
    return np.asarray(np.array(np.unravel_index(folded.argmax(), size)) / 2 - reach)
