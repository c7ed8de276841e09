"""The beam along a scan: flats interpolated between their series, and scaled by a monitor.

For a projection I that was taken a share w of the way from the flats F_a to the flats F_b,

    transmission = (I - D) / (g [(1 - w) F_a + w F_b - D]),    g = m / [(1 - w) m_a + w m_b],

where D is the dark and m the monitor's reading. Before the first series and after the last, the
nearest one holds.
"""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._diagnostics import Diagnostic, announce
from .._images.pixels import sample_of, saturation_level
from .stack import Beam, Stack

_UNLIT = 0.05  # of the bright level, of a pixel among its flat's or of a flat among its scan's
_BLOCK_PIXELS = 2**15  # which stay in the cache from one step of the formula to the next


def means_transmission(unit: str) -> bool:
    """Whether a unit, or a short description, says that the values are normalised by a flat."""
    words = r"(normali[sz]ed )?transmi(ssion|ttance)|normali[sz]ed( \w+)?|i ?/ ?i_?0"
    return bool(re.fullmatch(words + r"|flat.?(field.?)?corrected( \w+)?", unit.strip().lower()))


def is_blank(image: Array) -> bool:
    """Whether an image is a writer's zeros, or was never recorded."""
    return not (np.nan_to_num(sample_of(image)).any() or np.nan_to_num(image).any())


def mean_of(read: Callable[[int], Array], numbers: Sequence[int]) -> Array:
    """The mean of the values that each pixel has in these images; in float32 if they are."""
    first = read(numbers[0])
    if len(numbers) > 1:
        shape = (len(numbers), *first.shape)
        mean = Stack(shape, first.dtype, lambda index: read(numbers[index])).mean()
        return mean.astype(np.float32) if first.dtype == np.float32 else mean
    return first if first.dtype == np.float32 else first.astype(float)


def _level(image: Array) -> float:
    sample = sample_of(image)
    return float(sample.mean(where=known, dtype=float)) if (known := sample == sample).any() else 0


class ScanFlats:
    """A scan's flats. `flat_places` and the rising `places` of its projections share one clock.

    The monitor's readings for both are optional.
    """

    def __init__(
        self,
        read: Callable[[int], Array],
        flat_places: Sequence[float] | Array,
        places: Sequence[float] | Array,
        dark: Callable[[], Array] | None = None,
        monitor: tuple[Array, Array] | None = None,
    ) -> None:
        self._read, self._dark = read, dark
        self._flat_places, self._places = np.asarray(flat_places, float), np.asarray(places, float)
        self._flat_readings: Array = monitor[0] if monitor else np.ones(len(flat_places))
        self._readings = monitor[1] if monitor else None
        self._series_mean = functools.lru_cache(maxsize=3)(self._mean_of_series)

    @functools.cached_property
    def _series(self) -> list[list[int]]:
        """The lit flats that have no projection between them."""
        levels = np.array([_level(self._read(n)) for n in range(len(self._flat_places))])
        recorded = levels != 0
        levels = (levels - (_level(self._dark()) if self._dark else 0)) / self._flat_readings
        lit = recorded & (levels >= _UNLIT * levels.max()) if levels.max() > 0 else recorded
        if unlit := np.count_nonzero(recorded & ~lit):
            text = f"{unlit} of the scan's {len(lit)} flats show no beam, and are left out"
            announce([Diagnostic("unlit-flats", text)])
        numbers = np.flatnonzero(lit if lit.any() else ~lit)
        runs = np.searchsorted(self._places, self._flat_places[numbers])
        return [numbers[runs == run].tolist() for run in np.unique(runs)]

    @functools.cached_property
    def _centres(self) -> tuple[Array, Array]:
        """Each series' mean place and mean reading."""
        pair = self._flat_places, self._flat_readings
        places, readings = (np.array([one[run].mean() for run in self._series]) for one in pair)
        return places, readings

    def _mean_of_series(self, number: int) -> Array:
        return mean_of(self._read, self._series[number])

    def mean(self) -> Array:
        """Of all the lit flats."""
        if len(self._series) == 1:
            return self._series_mean(0)
        count = sum(map(len, self._series))
        total = self._series_mean(0) * (len(self._series[0]) / count)
        for number, run in enumerate(self._series[1:], 1):
            total += self._series_mean(number) * (len(run) / count)
        return total

    def at(self, index: int) -> Beam:
        """For the index-th projection."""
        places, readings = self._centres
        step = float(np.interp(self._places[index], places, range(len(places))))
        before = int(step)
        after = before + (step > before)
        reading = np.interp(self._places[index], places, readings)
        gain = 1.0 if self._readings is None else float(self._readings[index] / reading)
        return Beam(self._series_mean(before), self._series_mean(after), step - before, gain)


class _SteadyBeam:
    """Rescales one plane's projections to the beam whose flat is `flat`."""

    def __init__(
        self, flat: Array, dark: Array | None, dtype: np.dtype[Any], saturation: float | None
    ) -> None:
        self._flat, self._saturation, self.dtype = flat, saturation, dtype
        self._dark = None if dark is None else np.asarray(dark, dtype)
        self._ratios: list[tuple[Array, Array | None]] = []

    def _ratio(self, flat: Array) -> Array | None:
        """A flat's light over that of ours, and its usual value where either is unlit."""
        for known, ratio in self._ratios:
            if known is flat:
                return ratio
        ratio = None
        if flat is not self._flat:
            dark = 0 if self._dark is None else self._dark
            light, ours = (np.subtract(one, dark, dtype=self.dtype) for one in (flat, self._flat))
            levels = _level(light), _level(ours)
            unlit = ~((light > _UNLIT * levels[0]) & (ours > _UNLIT * levels[1]))
            light[unlit], ours[unlit] = levels
            ratio = np.divide(light, ours, out=light)
        self._ratios = [*self._ratios[-2:], (flat, ratio)]
        return ratio

    def __call__(self, image: Array, beam: Beam) -> Array:
        before, after = self._ratio(beam.before), self._ratio(beam.after)
        weights = beam.gain * (1 - beam.share), beam.gain * beam.share
        terms = [(w, ratio) for w, ratio in zip(weights, (before, after), strict=True) if w]
        if beam.gain == 1 and all(ratio is None for _, ratio in terms):
            return image
        steady, step = np.empty(image.shape, self.dtype), max(1, _BLOCK_PIXELS // image.shape[1])
        for start in range(0, len(image), step):
            rows = slice(start, start + step)
            parts = [w if ratio is None else w * ratio[rows] for w, ratio in terms]
            light = parts[0] if len(parts) == 1 else parts[0] + parts[1]
            if self._dark is None:
                np.divide(image[rows], light, out=steady[rows], dtype=self.dtype)
                continue
            block = np.subtract(image[rows], self._dark[rows], out=steady[rows], dtype=self.dtype)
            block /= light
            block += self._dark[rows]
        return self._clipped_alike(steady, image)

    def _clipped_alike(self, steady: Array, image: Array) -> Array:
        """Saturated pixels keep their value, by which the solver knows them."""
        peak = float(np.fmax.reduce(image, axis=None))
        level = self._saturation or (peak == peak and saturation_level(peak, image.dtype))
        if not level or peak < level:
            return steady
        return np.where(image >= level, level, np.minimum(steady, level)).astype(self.dtype)


def _of_plane(images: Array | None, plane: int) -> Any:
    return images if images is None or images.ndim == 2 else images[plane]


def _plane(stack: Stack, axis: int | None, index: int) -> int:
    return 0 if axis is None else int(np.unravel_index(index, stack.shape[:-2])[axis])


def under_steady_beam(
    stack: Stack,
    axis: int | None,
    flat: Array,
    dark: Array | None,
    dtype: np.dtype[Any],
    saturation: float | None = None,
) -> Stack:
    """Each image as it would be if its own flat, `stack.flat_at`, had been `flat`.

    One solver, planned with `flat` and `dark`, then serves the whole scan. Those are one image, or
    one for each plane along `axis`.
    """
    if (flat_at := stack.flat_at) is None:
        return stack

    @functools.cache
    def steady(plane: int) -> _SteadyBeam:
        return _SteadyBeam(_of_plane(flat, plane), _of_plane(dark, plane), dtype, saturation)

    def read(index: int) -> Array:
        return steady(_plane(stack, axis, index))(stack.read(index), flat_at(index))

    return replace(stack, dtype=dtype, read=read, flat_at=None)


def normalized(stack: Stack) -> Stack:
    """The transmission, whose flat is 1. It is NaN where the flat has no light."""
    if "flat" not in stack.references:
        raise ValueError("the files hold no flats of their own, so they cannot be normalized")
    flat = stack.references["flat"]()
    dark = stack.references["dark"]() if "dark" in stack.references else None
    dtype, axis = np.result_type(stack.dtype, np.float32), stack.plane_axis
    steady = under_steady_beam(stack, axis, flat, dark, dtype)
    offset = np.zeros(flat.shape[-2:]) if dark is None else dark
    light = flat - offset
    lit = light > _UNLIT * _level(light)
    light = np.where(lit, light, np.nan)

    def read(index: int) -> Array:
        plane = _plane(stack, axis, index)
        image = (steady.read(index) - _of_plane(offset, plane)) / _of_plane(light, plane)
        return np.asarray(image, dtype)

    valid = lit.reshape(-1, *lit.shape[-2:]).any(axis=0)
    references: dict[str, Any] = {"flat": lambda: np.ones(valid.shape)}
    references |= {} if valid.all() else {"valid": lambda: valid}
    return replace(steady, dtype=dtype, read=read, references=references)
