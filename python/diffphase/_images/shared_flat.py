"""A flat field for each plane, from what many fields of view have in common."""

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, numeric
from .gaps import Gaps
from .pixels import find_faults, measure_light

_CHANCE = 0.01  # that a band of frequencies passes when the fields share nothing in it
_FEWEST_FOR_MEDIAN = 3
_MOST_GROUPS = 4


def shared_flat(stacks: ArrayLike, *, dark: ArrayLike | None = None) -> Array:
    """Return one flat for each plane, (planes, ny, nx), to pass to `tie` as `flat`.

    `stacks` is (..., planes, ny, nx), and each stack shows a different field of view. The flat is
    their median, of which each band of frequencies keeps the share S / P (Wiener's filter). P is
    the median's power, and S what separate groups of fields agree on beyond chance. So few or
    crowded fields give a plainer flat, not one with their cells in it.

    Give the `dark` that `tie` gets. Like a measured flat, the result includes it.
    """
    from scipy import fft

    fields = numeric(stacks, "stacks")
    if fields.ndim < 4 or np.prod(fields.shape[:-3]) < 2 or not fields.size:
        raise ValueError(
            f"stacks has shape {fields.shape}, but a shared flat needs the stacks of at least two "
            "fields of view, as (fields, planes, ny, nx)"
        )
    fields = fields.reshape(-1, *fields.shape[-3:])
    darks = _darks(dark, fields.shape[1:])
    spectra, levels, missing = [], [], []
    for plane, plane_dark in enumerate(darks):
        images = np.subtract(fields[:, plane], plane_dark, dtype=np.float32, order="C")
        missing.append(~np.isfinite(images).any(axis=0))
        levels.append(_even_out(images, plane))
        own = fft.dctn(images, axes=(1, 2), norm="ortho", overwrite_x=True)
        spectra.append([_median(group) for group in (own, *_groups(own))])
    # The phase lies in the faint differences between the planes. Judged together with the strong
    # vignetting and dust that all planes have, the cells' traces in them would pass.
    common = np.mean(spectra, axis=0, dtype=float)
    kept = _agreed(common) + np.array([_agreed(plane - common) for plane in spectra])
    flats = np.maximum(fft.idctn(kept, axes=(1, 2), norm="ortho"), 0)
    return np.where(missing, np.nan, flats * np.reshape(levels, (-1, 1, 1)) + darks)


def _darks(dark: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """One for each plane, by the rule that `tie` has."""
    frames = numeric(0 if dark is None else dark, "dark")
    if frames.ndim and (frames.ndim > 3 or frames.shape[-2:] != shape[1:] or not frames.size):
        raise ValueError(
            f"dark has shape {frames.shape}; give a number, or frames of the images' {shape[1:]}"
        )
    if frames.ndim == 3 and len(frames) != shape[0]:
        frames = frames.mean(axis=0)
    return np.broadcast_to(frames, shape)


def _even_out(images: Array, plane: int) -> float:
    """Mend each field's image and give it a mean of 1, in place. Return the typical mean."""
    for field, image in enumerate(images):
        absent = ~np.isfinite(image)
        image[absent] = 0
        if not image.mean(dtype=float) > 0:
            raise ValueError(f"plane {plane} of field {field} holds no light; leave that field out")
        if absent.any():
            gaps = Gaps(absent)
            image[gaps.places] = gaps.values(image)
    # The filter would spread a hot pixel, which `tie` mends in the images.
    faults, values = find_faults(images, [measure_light(image) for image in images])
    images[faults] = values
    levels = images.mean(axis=(1, 2), keepdims=True, dtype=float)
    images /= levels
    return float(np.median(levels))


def _groups(fields: Array) -> list[Array]:
    """Deal the fields out in turn; if they are too few for two medians, each stands alone."""
    count = min(len(fields) // _FEWEST_FOR_MEDIAN, _MOST_GROUPS)
    count = count if count > 1 else len(fields)
    return [fields[first::count] for first in range(count)]


def _median(spectra: Array) -> Array:
    """Return the spectrum of the images' median, which each octave takes at its own resolution.

    Defocus only moves light about, so cells hardly show in long periods. A median of the sharp
    images would lose that balance, and its error there is what the phase magnifies most.
    """
    from scipy import fft

    result, (rows, columns) = spectra.mean(axis=0), spectra.shape[1:]
    while len(spectra) >= _FEWEST_FOR_MEDIAN and rows * columns > 1:
        images = fft.idctn(spectra[:, :rows, :columns], axes=(1, 2), norm="ortho")
        result[:rows, :columns] = fft.dctn(np.median(images, axis=0), norm="ortho")
        rows, columns = (rows + 1) // 2, (columns + 1) // 2
    return np.asarray(result)


def _bands(shape: tuple[int, ...]) -> Array:
    """Number the cosines by rings of half an octave. Rows' and columns' patterns count apart."""
    down, across = np.ogrid[: shape[0], : shape[1]]
    radius = min(shape) * np.hypot(down / shape[0], across / shape[1])
    rings = np.maximum(2 * np.log2(np.maximum(radius, 1)) - 2, 0).astype(int)
    on_axis = (radius >= 16) * ((down == 0) + 2 * (across == 0))
    bands = 1 + 3 * rings + on_axis
    bands[0, 0] = 0
    return np.asarray(bands)


def _agreed(spectra: Array) -> Array:
    """Return the first spectrum, as far as the others, which are independent, bear it out."""
    from scipy import special

    whole, groups, bands = spectra[0], spectra[1:], _bands(spectra.shape[1:])

    def total(power: Array) -> Array:
        return np.bincount(bands.ravel(), power.ravel())

    # An analysis of variance: without a shared part, the power of the groups' mean over its
    # variance follows Fisher's F.
    sizes = np.maximum(np.bincount(bands.ravel()), 1)
    by_chance = special.fdtri(sizes, sizes * (len(groups) - 1), 1 - _CHANCE)
    variance = total(groups.var(axis=0, ddof=1)) / len(groups)
    shared = total(groups.mean(axis=0) ** 2) - by_chance * variance
    shares = np.clip(shared / np.maximum(total(whole**2), 1e-30), 0, 1)
    return np.asarray(whole * shares[bands])
