"""Sub-pixel registration of the planes of a through-focus stack."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._diagnostics import Diagnostic
from .drift import Link, link
from .spectra import spectra

_SMALLEST_FRAME = 32
_SIGNIFICANT = 5.0  # standard errors
_NEGLIGIBLE = 0.03  # pixels
_Links = dict[tuple[int, int], Link]


def register(
    images: NDArray[Any], z: NDArray[Any], unreliable: NDArray[np.bool_] | None
) -> tuple[NDArray[Any], NDArray[np.bool_] | None, NDArray[np.float64], list[Diagnostic]]:
    """Move every plane onto the one nearest z = 0, leaving the arguments as they are.

    Return the images, the unreliable pixels, each plane's drift (dy, dx) and warnings.
    """
    shifts = np.zeros((len(images), 2))
    if len(images) < 2:
        return images, unreliable, shifts, []
    if min(images.shape[1:]) < _SMALLEST_FRAME:
        raise ValueError(f"register needs frames of at least {_SMALLEST_FRAME} pixels each way")
    order = np.argsort(z)
    # Rounded, so that a tie between -z and +z falls the same way in any unit.
    home = int(np.argmin(np.round(np.abs(z[order]) / np.abs(z).max(), 9)))
    shifts[order], warnings = _measure([images[plane] for plane in order], z[order], home)
    if not shifts.any():
        return images, unreliable, shifts, warnings
    moved = images.copy()
    suspect = np.zeros(images.shape, bool) if unreliable is None else unreliable.copy()
    for rank in [*range(home + 1, len(order)), *range(home - 1, -1, -1)]:
        plane, inner = order[rank], order[rank - 1 if rank > home else rank + 1]
        moved[plane] = np.maximum(moved_back(images[plane], shifts[plane]), 0)
        suspect[plane], unseen = _move_mask_back(suspect[plane], shifts[plane])
        # What the plane never saw is taken from its neighbour: no change with z is invented.
        flux_ratio = moved[plane][~unseen].sum() / moved[inner][~unseen].sum()
        moved[plane][unseen] = flux_ratio * moved[inner][unseen]
    return moved, suspect, shifts, warnings


def _measure(
    planes: list[NDArray[Any]], z: NDArray[Any], home: int
) -> tuple[NDArray[np.float64], list[Diagnostic]]:
    """Return the drifts of planes sorted by z, and warnings."""
    count = len(planes)
    strides = [stride for stride in (1, 2, 3, 5, 8, 13, 21, 34) if stride < count]
    pairs = [(first, first + stride) for stride in strides for first in range(count - stride)]
    shifts = np.zeros((count, 2))
    for _ in range(2):  # the second time, the windows follow the drift
        transforms = [spectra(*moved) for moved in zip(planes, shifts, strict=True)]
        found = {(a, b): link(transforms[a], transforms[b]) for a, b in pairs}
        links = {pair: one for pair, one in found.items() if one is not None}
        known = _largest_group(links, count)
        if len(known) < 2:
            text = "The planes share too little detail to be registered, and were left as they are."
            return np.zeros((count, 2)), [Diagnostic("not-registered", text)]
        fitted, significant = _fit({p: one for p, one in links.items() if p[0] in known}, known)
        if not significant:
            shifts = np.zeros((count, 2))
            break
        # A plane without contrast, such as a phase object in focus, drifts with its neighbours.
        shifts = np.stack([np.interp(z, z[known], axis) for axis in fitted.T], axis=1)
        shifts -= shifts[home]
        pairs = list(links)
    detail = np.array([one[-1].signal.mean() for one in transforms])
    lost = [i for i in range(count) if i not in known and detail[i] > detail[known].min() / 3]
    if not lost:
        return shifts, []
    text = (
        f"{len(lost)} of the {count} planes could not be matched to the others, and were moved "
        "like their neighbours in z."
    )
    return shifts, [Diagnostic("not-registered", text)]


def _largest_group(links: _Links, count: int) -> list[int]:
    """Return the largest set of planes that the links join."""
    group = np.arange(count)
    for first, second in links:
        group[group == group[second]] = group[first]
    return [int(plane) for plane in np.flatnonzero(group == np.argmax(np.bincount(group)))]


def _fit(links: _Links, planes: list[int]) -> tuple[NDArray[np.float64], bool]:
    """Return the shifts that best explain the links, and whether any differs from no drift."""
    incidence = np.zeros((len(links), len(planes)))
    for row, (first, second) in zip(incidence, links, strict=True):
        row[planes.index(first)], row[planes.index(second)] = -1, 1
    roots = np.array([np.linalg.cholesky(one.precision).T for one in links.values()])
    design = np.einsum("lp,lij->lipj", incidence[:, 1:], roots).reshape(len(links), 2, -1)
    targets = np.einsum("lij,lj->li", roots, [one.shift for one in links.values()])
    weights = np.ones(len(links))
    for _ in range(30):  # reweighting lets the other links outvote a false one
        normal = np.einsum("l,lia,lib->ab", weights, design, design, optimize=True)
        solution = np.linalg.solve(normal, np.einsum("l,lia,li->a", weights, design, targets))
        weights = 1 / (1 + np.sum((design @ solution - targets) ** 2, axis=1) / 9)
    shifts = np.vstack([np.zeros(2), solution.reshape(-1, 2)])
    # Links share planes and so errors: a drift must show in a link alone, not only in their sum.
    spans = incidence @ shifts
    in_errors = np.linalg.norm(np.einsum("lij,lj->li", roots, spans), axis=1)
    significant = (in_errors > _SIGNIFICANT) & (np.linalg.norm(spans, axis=1) > _NEGLIGIBLE)
    return shifts, bool((significant & (weights > 0.5)).any())


def moved_back(image: NDArray[Any], shift: NDArray[np.float64]) -> NDArray[Any]:
    """Undo a shift by Fourier interpolation, which unlike a spline does not blur fine fringes."""
    from scipy import fft

    for distance in shift:
        size = len(image)
        ramp = np.exp(2j * np.pi * distance * np.fft.rfftfreq(2 * size))[:, None]
        mirrored = fft.rfft(np.concatenate([image, image[::-1]]), axis=0)
        image = fft.irfft(mirrored * ramp.astype(mirrored.dtype), axis=0)[:size].T
    return image


def _move_mask_back(
    mask: NDArray[np.bool_], shift: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the moved mask with the pixels from outside the frame added, and those alone."""
    unseen = np.zeros(mask.shape, bool)
    for distance in shift:
        source = np.arange(len(mask)) + distance
        below, above = (
            np.clip(index.astype(int), 0, len(mask) - 1)
            for index in (np.floor(source + 0.1), np.ceil(source - 0.1))
        )
        unseen[(source < -0.5) | (source > len(mask) - 0.5)] = True
        mask, unseen = (mask[below] | mask[above]).T, unseen.T
    return mask | unseen, unseen
