"""Zernike modes on an aperture, and the coefficients of a phase."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import positive, whole
from .._units import bare

# Past this ratio of singular values, the coefficients would be mostly rounding error.
_SMALLEST_SINGULAR_VALUE = 1e-10


def zernike_modes(
    aperture: ArrayLike,
    count: int,
    *,
    diameter: float | None = None,
    centre: tuple[float, float] | None = None,
    obstruction: float = 0.0,
) -> NDArray[np.float64]:
    """Return the first `count` Zernike modes, (count, ny, nx), zero outside the aperture.

    The order is Noll's: index 0 is piston, 1 tilt along x, 2 tilt along y, 3 defocus. Each mode
    has an rms of 1 over the full circle. That is the smallest circle around the aperture, unless
    `diameter` and `centre` (row, column) give it in pixels. With `obstruction`, the inner
    diameter over the outer, they are the annular modes, orthonormal over that ring.
    """
    amplitude = _as_aperture(aperture)
    values = _modes_on_pixels(amplitude, count, diameter, centre, obstruction)
    modes = np.zeros((len(values), *amplitude.shape))
    modes[:, amplitude > 0] = values
    return modes


def zernike_coefficients(
    phase: ArrayLike,
    aperture: ArrayLike,
    count: int,
    *,
    diameter: float | None = None,
    centre: tuple[float, float] | None = None,
    obstruction: float = 0.0,
) -> NDArray[np.float64]:
    """Fit `zernike_modes` to `phase` (..., ny, nx) and return (..., count), in radians rms.

    The fit is least squares, each pixel weighted by its light. The phase outside the aperture is
    not read.
    """
    amplitude = _as_aperture(aperture)
    phases = np.asarray(bare(phase, "phase"))
    if phases.dtype.kind not in "iuf":
        raise TypeError(f"phase must be an array of real numbers, not {phases.dtype}")
    if phases.shape[-2:] != amplitude.shape:
        raise ValueError(
            f"phase has shape {phases.shape}; it must end with the aperture's, {amplitude.shape}"
        )
    weights = amplitude[amplitude > 0]
    samples = phases[..., amplitude > 0] * weights
    if not np.isfinite(samples).all():
        raise ValueError("phase has NaN or infinite values inside the aperture")
    modes = _modes_on_pixels(amplitude, count, diameter, centre, obstruction) * weights
    left, singular, right = np.linalg.svd(modes.T, full_matrices=False)
    if singular[-1] < _SMALLEST_SINGULAR_VALUE * singular[0]:
        raise ValueError(f"this aperture's pixels cannot tell {count} modes apart: lower count")
    return np.asarray((samples @ left / singular) @ right, np.float64)


def _as_aperture(aperture: ArrayLike) -> NDArray[np.float64]:
    amplitude = np.asarray(bare(aperture, "aperture"))
    if amplitude.dtype.kind not in "biuf":
        raise TypeError("aperture must be a boolean or real array, such as circular_aperture(grid)")
    if amplitude.ndim != 2:
        raise ValueError(f"aperture must have two axes, not shape {amplitude.shape}")
    if not (np.isfinite(amplitude).all() and (amplitude >= 0).all() and amplitude.any()):
        raise ValueError("aperture must be finite, nowhere negative, and open somewhere")
    return np.asarray(amplitude / amplitude.max(), np.float64)


def _modes_on_pixels(
    amplitude: NDArray[np.float64],
    count: int,
    diameter: float | None,
    centre: tuple[float, float] | None,
    obstruction: float,
) -> NDArray[np.float64]:
    rows, columns = np.nonzero(amplitude)
    if whole(count, "count") > rows.size:
        raise ValueError(f"count must be at most the {rows.size} open pixels, not {count}")
    middle, radius = _unit_circle(amplitude, diameter, centre)
    return zernikes_at((columns + 1j * rows - middle) / radius, count, obstruction)


def checked_obstruction(obstruction: float) -> float:
    """Return the share of a pupil's diameter that its central shadow takes."""
    share = positive(obstruction, "obstruction", or_zero=True)
    if share >= 1:
        raise ValueError(
            f"obstruction is the inner diameter over the outer, so below 1, not {obstruction}"
        )
    return share


def noll_orders(count: int) -> list[tuple[int, int]]:
    """Return the radial and the azimuthal order of each of the first modes."""
    radial = [(math.isqrt(8 * index + 1) - 1) // 2 for index in range(count)]
    return [
        (n, n % 2 + 2 * ((noll - n * (n + 1) // 2 - n % 2) // 2))
        for noll, n in enumerate(radial, start=1)
    ]


def zernikes_at(position: NDArray[Any], count: int, obstruction: float) -> NDArray[np.float64]:
    """Return (count, points) for points x + i y, in units of the pupil's radius."""
    inner = checked_obstruction(obstruction) ** 2
    orders = noll_orders(count)
    top = orders[-1][0]
    nodes, shares = np.polynomial.legendre.leggauss(top + 1)
    nodes = inner + (1 - inner) * (nodes + 1) / 2
    # Stieltjes' recurrence in rho^2 stays accurate at orders where sums of factorials cancel
    # badly. It runs on the quadrature's nodes and on the points together.
    squares = np.concatenate([nodes, np.abs(position) ** 2])
    modes = np.empty((count, position.size))
    for m in range(top + 1):
        weights, turn = shares / 2 * nodes**m, position**m * math.sqrt(2 if m else 1)
        before, now = np.zeros_like(squares), np.ones_like(squares)
        for n in range(m, top + 1, 2):
            norm = math.sqrt(weights @ now[: top + 1] ** 2)
            now = now / norm
            for index in range(n * (n + 1) // 2, min(count, (n + 1) * (n + 2) // 2)):
                if orders[index][1] == m:
                    modes[index] = now[top + 1 :] * (turn.real if index % 2 or not m else turn.imag)
            middle = weights @ (nodes * now[: top + 1] ** 2)
            before, now = now, (squares - middle) * now - norm * before
    return modes


def _unit_circle(
    amplitude: NDArray[np.float64], diameter: float | None, centre: tuple[float, float] | None
) -> tuple[complex, float]:
    """Return the centre, as column + i row, and the radius in pixels."""
    from scipy.ndimage import maximum_filter

    # A soft edge lies where the amplitude has fallen to half.
    rows, columns = np.nonzero((amplitude > 0) & (amplitude >= maximum_filter(amplitude, 3) / 2))
    points = columns + 1j * rows
    if centre is None:
        middle = _enclosing_centre(points)
    elif np.shape(centre) == (2,) and np.isfinite(centre).all():
        middle = complex(centre[1], centre[0])
    else:
        raise ValueError(f"centre must be (row, column) in pixels, not {centre!r}")
    farthest = float(np.abs(points - middle).max())
    if diameter is None:
        # The edge runs between the last open pixel and the next pixel farther out.
        around = np.abs(points[:, None] + np.array([1, -1, 1j, -1j]) - middle)
        return middle, (farthest + float(around[around > farthest + 1e-6].min())) / 2
    if not farthest < diameter < math.inf:
        raise ValueError(
            f"diameter is in pixels, and the aperture is {2 * farthest:.0f} across; got {diameter}"
        )
    return middle, diameter / 2


def _enclosing_centre(points: NDArray[Any]) -> complex:
    """Return the centre of the smallest circle around complex `points` (Elzinga and Hearn)."""
    support, centre, radius = [complex(points[0])], complex(points[0]), 0.0
    while True:
        outlier = complex(points[np.argmax(np.abs(points - centre))])
        if abs(outlier - centre) <= radius + 1e-9:
            return centre
        circles = [((outlier + point) / 2, [outlier, point]) for point in support]
        for first, second in itertools.combinations(support, 2):
            a, b = first - outlier, second - outlier
            if area := (a.conjugate() * b).imag:
                offset = (abs(a) ** 2 * b - abs(b) ** 2 * a) / (2j * area)
                circles.append((outlier + offset, [outlier, first, second]))
        held = [*support, outlier]
        radii = [max(abs(point - middle) for point in held) for middle, _ in circles]
        radius = min(radii)
        centre, support = circles[radii.index(radius)]
