"""All dials of one stage, as one block of the fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._inference.joint import Block, Values, ridge
from .dials import Dial
from .estimate import Estimate

_PROBE = 0.02  # of a dial's reach
_UNSHARED = 0.3  # of a dial's effect, which the other blocks cannot mimic


class Panel:
    """The block's values are combinations of the dials that the frames see apart."""

    def __init__(self, dials: Sequence[Dial], terms: Values) -> None:
        self._dials, self._terms = dials, terms
        self._of_masks = np.array(["masks" in dial.slopes for dial in dials], bool)
        slopes = [dial.slopes["masks"].ravel() for dial in dials if "masks" in dial.slopes]
        # One real matrix, so that each pass over all masks' slopes is one product.
        self._slopes = np.reshape(slopes, (-1, terms["masks"].size)).astype(np.complex64)
        self._slopes = self._slopes.view(np.float32)
        self.moved_terms = {name for dial in dials for name in dial.slopes}

    def block(self, residual_of: Callable[[Values], Array], count: int, hold: float) -> Block:
        """Find the combinations, from the residual that one of `count` frames has for any terms."""
        reaches = np.array([dial.reach for dial in self._dials])
        at_rest = residual_of(self._terms)
        columns = [
            np.ravel(residual_of(self._turned(change)) - at_rest) / _PROBE
            for change in np.diag(_PROBE * reaches)
        ]
        strengths, axes = np.linalg.eigh(count * np.inner(columns, columns).astype(float))
        strengths = strengths.clip(1e-9 * strengths.max() + 1e-30)
        self._walls = 10 * (axes**2 @ strengths) / reaches**2
        self._axes, self._strengths = reaches[:, None] * axes, strengths
        prior = ridge(_UNSHARED * strengths, 1.0, np.dtype(np.float32), reach=0.5)
        return Block(np.zeros(len(reaches)), prior, hold)

    def terms(self, values: Array) -> dict[str, Array]:
        """Return the model's terms."""
        return self._turned(self._axes @ values)

    def gradient(self, values: Array, sums: Values) -> tuple[float, Array]:
        """Return the penalty on meaningless values, and the gradient, after a call of `terms`."""
        slopes = np.array(
            [
                sum(np.vdot(sums[name], s) for name, s in dial.slopes.items() if name != "masks")
                for dial in self._dials
            ],
            float,
        )
        if self._slopes.size:
            pull = sums["masks"]
            pull = pull - 1j * self._terms["masks"] * (pull.conj() * self._bend).imag
            slopes[self._of_masks] += self._slopes @ pull.view(np.float32).ravel()
        below = np.minimum(self._axes @ values - [dial.least for dial in self._dials], 0)
        return float(self._walls @ below**2 / 2), (slopes + self._walls * below) @ self._axes

    def stored(self, estimate: Estimate, values: Array) -> Estimate:
        """Return the estimate with its dials turned, and with how firmly the frames hold them."""
        spreads, deviations = dict(estimate.spreads), np.sqrt(self._axes**2 @ (1 / self._strengths))
        for dial, change, spread in zip(self._dials, self._axes @ values, deviations, strict=True):
            estimate = dial.turn(estimate, float(change))
            spreads[dial.name] = float(spread), dial.reach
        return replace(estimate, spreads=spreads)

    def _turned(self, changes: Array) -> dict[str, Array]:
        terms = dict(self._terms)
        for dial, change in zip(self._dials, changes.tolist(), strict=True):
            for name in dial.slopes.keys() - {"masks"}:
                terms[name] = terms[name] + change * dial.slopes[name].reshape(terms[name].shape)
        if not self._slopes.size:
            return terms
        masks = terms["masks"]
        tangent = changes[self._of_masks].astype(np.float32) @ self._slopes
        tangent = tangent.view(np.complex64).reshape(masks.shape)
        # A change of Psi turns the mask, and must not brighten it as its tangent would.
        angle = np.ascontiguousarray((masks.conj() * tangent).imag)
        turn = np.empty_like(masks)
        turn.real, turn.imag = np.cos(angle) - 1, np.sin(angle)
        self._bend = masks * turn
        turn.real += 1
        turn.imag -= angle
        turn *= masks
        return terms | {"masks": turn + tangent}
