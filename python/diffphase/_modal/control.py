"""The linear estimator: weighted least squares on the few numbers that carry a frame's signal.

A frame is taken into the bases of rows and of columns in which the modes' responses are most
compact, and only the entries that hold nearly all of them are kept. The estimator is solved anew
for those, so dropping the rest costs a little noise and leaves no bias:

    control = (D' W D + alpha)^-1 D' W

with D the interaction matrix and W the inverse variance of photon noise. That is the modal control
of Gendron and Lena (A&A 291, 337, 1994), on the whole frame.
"""

from __future__ import annotations

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._sensors.plan import SensorPlan
from .basis import ModalBasis, inverse_root

# The share of the modes' information that is kept: at least, and where the matrix is small anyway.
_ENOUGH, _ALL, _SMALL_MATRIX = 0.97, 0.9999, 2**20
_MOST_EACH = 5  # entries for each mode, in a large matrix
# Weights follow photon noise down to this share of a lit pixel. A loop's residual spills light on
# pixels that are dark at rest, and an estimator that leans on those loses the loop.
_DARKEST = 0.5
_PROBES = 192


class Control:
    """coefficients = matrix @ (frame / sum(frame) - reference), held in reduced form."""

    def __init__(
        self,
        plan: SensorPlan,
        basis: ModalBasis,
        reference: Array,
        regularization: float,
        threads: int,
    ) -> None:
        dtype, flat = plan.dtype, plan.flat_frame.clip(0).reshape(-1, plan.frame_shape[-1])
        if flat.sum() <= 1e-20 * plan.area:
            raise ValueError("no light reaches the detector; check the mask, stop and crop")
        flat = flat / flat.sum()
        good = plan.good_pixels.reshape(flat.shape)
        self._weights = native(good / np.sqrt(flat + _DARKEST * np.sum(flat**2)), dtype)
        orthonormal = native(basis.mixing @ basis.values, dtype)
        signals = basis.responses(orthonormal, threads).reshape(-1, *flat.shape)
        signals *= self._weights
        if np.abs(signals).max() < 100 * np.finfo(dtype).eps * np.max(flat * self._weights):
            raise ValueError("the sensor has no first-order response to any of these modes")
        self._choose_entries(signals)

        reduced = np.array([(self._down @ s @ self._across).flat[self._chosen] for s in signals])
        del signals
        reduced = reduced.astype(float)
        normal = reduced @ reduced.T
        # The penalty is on the coefficients, so that it also holds back a mirror's weak shapes.
        penalty = basis.mixing @ basis.mixing.T
        strength = (
            regularization * np.sum(normal.diagonal() / penalty.diagonal()) / len(basis.values)
        )
        root = inverse_root(normal + strength * penalty)
        inverse = basis.mixing.T @ root.T @ root
        self.seen = np.einsum("ij,ji->i", inverse @ normal, np.linalg.pinv(basis.mixing.T))
        matrix = inverse @ reduced
        self._scales = native(np.abs(matrix).max(axis=1) / 32767, dtype)
        matrix /= np.where(self._scales > 0, self._scales, 1)[:, None]
        self._matrix = np.rint(matrix).astype(np.int16) if dtype == np.float32 else matrix
        self.core = _core.modal_filter(
            self._weights,
            native(self._weights * reference.reshape(flat.shape), dtype),
            self._down,
            np.pad(self._across, [(0, -len(self._across) % _core.MODAL_TILE), (0, 0)]),
            self._chosen,
            _packed(self._matrix) if dtype == np.float32 else self._matrix,
            self._scales,
        )

    def _choose_entries(self, signals: Array) -> None:
        rows = signals.reshape(len(signals), -1)
        root = inverse_root(rows @ rows.T)
        # With orthonormal responses, a weakly seen mode counts as much as any other.
        if len(root) > _PROBES:
            root = np.random.default_rng(0).normal(size=(_PROBES, len(root))) @ root
        probes = (root.astype(rows.dtype) @ rows).reshape(-1, *signals.shape[1:])
        down, across = (
            np.linalg.eigh(np.tensordot(probes, probes, (axes, axes)))[1][:, ::-1]
            for axes in ((0, 2), (0, 1))
        )
        energies = np.sum((down.T @ probes @ across) ** 2, axis=0, dtype=float)
        ranked = np.cumsum(np.sort(energies, axis=None)[::-1]) / energies.sum()
        enough, every = np.searchsorted(ranked, [_ENOUGH, _ALL]) + 1
        affordable = np.clip(enough, 2 * len(rows), _MOST_EACH * len(rows))
        count = min(every, max(affordable, _SMALL_MATRIX // len(rows)))
        # Each line of the bases costs a pass over the frame, so the faintest go too.
        share = min(1 - (1 - ranked[count - 1]) / 8, _ALL)
        height, width = (
            _tiled(np.searchsorted(np.cumsum(energies.sum(axis)) / energies.sum(), share) + 1)
            for axis in (1, 0)
        )
        energies = np.pad(energies, (0, _core.MODAL_TILE))[:height, :width]
        strongest = np.sort(np.argsort(-energies, axis=None)[: _tiled(count)])
        places = np.unravel_index(strongest, energies.shape)
        height, width = (_tiled(lines.max() + 1) for lines in places)
        down, across = (
            np.pad(lines, [(0, 0), (0, _core.MODAL_TILE)])[:, :length]
            for lines, length in ((down, height), (across, width))
        )
        self._chosen = np.ravel_multi_index(places, (height, width)).astype(np.uint32)
        self._down, self._across = native(down.T, rows.dtype), native(across, rows.dtype)

    def row(self, mode: int) -> Array:
        """Return one row of the whole matrix, over the frame's pixels."""
        entries = np.zeros((len(self._down), self._across.shape[1]), self._weights.dtype)
        entries.flat[self._chosen] = self._scales[mode] * self._matrix[mode]
        return np.ravel(self._weights * (self._down.T @ entries @ self._across.T))


def _tiled(count: int | np.integer) -> int:
    return int(count + -count % _core.MODAL_TILE)


def _packed(matrix: Array) -> Array:
    upper, lower = np.split(matrix.view(np.uint16).astype(np.uint32), 2, axis=1)
    return np.asarray(upper << 16 | lower)
