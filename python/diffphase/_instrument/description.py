"""An instrument as three stages, light then optics then camera, and the core's model of it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, complex_dtype, native

Window = tuple[slice, ...]


def whole_window(shape: Iterable[int]) -> Window:
    """Return the window that covers an array of this shape from the origin."""
    return tuple(slice(0, n) for n in shape)


@dataclass(frozen=True, eq=False)
class Light:
    """The field amplitude * exp(i phase_scale (phase + resting)) on a window of the masks' grid."""

    amplitude: Array
    window: Window
    resting: Array | None = None
    refinements: tuple[Any, ...] = ()
    """Sparse matrices that, applied in turn, take the unknown phase to the window's pixels."""
    free_amplitude: bool = False
    """If so, the unknowns go on after the phase with the log of a factor on the amplitude."""

    def apply(self, model: _core.Model, dtype: np.dtype[Any]) -> None:
        """Give a planned model this amplitude and resting wavefront."""
        resting = None if self.resting is None else native(self.resting, dtype)
        model.set_light(native(self.amplitude, dtype), resting)


@dataclass(frozen=True, eq=False)
class Channels:
    """The coherent paths whose intensities add. Each field has one value for all, or one each."""

    mask: ArrayLike = 0
    frame: ArrayLike = 0
    weight: ArrayLike = 1.0
    phase_scale: ArrayLike = 1.0
    tilt: ArrayLike = (0.0, 0.0)
    """(y, x) in cycles a pixel."""

    def rows(self) -> list[tuple[Any, ...]]:
        """Return each channel's six numbers, in the order of the fields."""
        down, across = np.moveaxis(np.asarray(self.tilt), -1, 0)
        fields = (self.mask, self.frame, self.weight, self.phase_scale, down, across)
        return list(zip(*(f.ravel().tolist() for f in np.broadcast_arrays(*fields)), strict=True))

    def apply(self, model: _core.Model) -> None:
        """Give a planned model these weights and tilts."""
        model.set_channels(np.ascontiguousarray(np.array(self.rows())[:, [2, 4, 5]]))


@dataclass(frozen=True, eq=False)
class Camera:
    """frame = gain * (taps convolved with the binned view) + background.

    Each term may have a leading axis with one entry for each frame.
    """

    view: Window
    binning: int = 1
    taps: Array | None = None
    """(2, an odd count): a line along y and one along x; see `camera_taps`."""
    gain: Array | None = None
    background: Array | None = None

    def apply(self, model: _core.Model, dtype: np.dtype[Any]) -> None:
        """Give a planned model these terms."""
        taps, gain, background = (
            np.empty(0, dtype) if term is None else native(term, dtype)
            for term in (self.taps, self.gain, self.background)
        )
        model.set_camera(taps, gain, background)


@dataclass(frozen=True, eq=False)
class Instrument:
    """`masks` is (count, *grid): transmissions in the order of fftfreq."""

    light: Light
    channels: Channels
    masks: Array
    camera: Camera

    def plan(self, dtype: np.dtype[Any]) -> _core.Model:
        """Return the core's model. Its terms can be changed later; its geometry cannot."""
        model = _core.optical_model(
            native(self.light.amplitude, dtype),
            native(self.masks, complex_dtype(dtype)),
            [_core.Channel(*row) for row in self.channels.rows()],
            _box(self.light.window),
            _box(self.camera.view),
            self.camera.binning,
            self.light.free_amplitude,
            [matrix.astype(dtype) for matrix in self.light.refinements],
        )
        self.light.apply(model, dtype)
        self.camera.apply(model, dtype)
        return model

    def gradient_sums(self, terms: Iterable[str], dtype: np.dtype[Any]) -> dict[str, Array]:
        """Return zeros for `Linearisation.adjoint` to add these terms' gradients to.

        That of "masks" is complex, d/dRe + i d/dIm, and needs `Model.unpack_masks` at the end.
        """
        count = len(self.channels.rows())
        shapes: dict[str, tuple[int, ...]] = {
            "amplitude": self.light.amplitude.shape,
            "resting": self.light.amplitude.shape,
            "masks": self.masks.shape,
            "tilts": (count, 2),
            "weights": (count,),
        }
        for name in ("taps", "gain", "background"):
            if (term := getattr(self.camera, name)) is not None:
                shapes[name] = term.shape
        return {
            name: np.zeros(shapes[name], complex_dtype(dtype) if name == "masks" else dtype)
            for name in terms
        }


def _box(window: Window) -> tuple[int, int, int, int]:
    """Return a window as the core takes it, with all leading axes flattened into rows."""
    *leading, last = window
    rows = math.prod(part.stop - part.start for part in leading)
    return leading[0].start if leading else 0, rows, last.start, last.stop - last.start
