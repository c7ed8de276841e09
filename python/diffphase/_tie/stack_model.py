"""The forward model of a stack with its misfit, which the core evaluates plane by plane.

    image = flux gain shift(filter |F^-1 pupil F exp(log-amplitude + i phase)|^2 + first order)

`reference.stack_images` is its twin. Its terms are "images", the coefficients of phase,
log-amplitude and log-gain; "flux", "shift" and "warp" of each plane; and those of the optics.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._inference.model import Evaluation, Terms
from .noise import StackData
from .optics import ImagingOptics, Transfer
from .padded_grid import PaddedGrid
from .power_spectra import PowerSpectra
from .warping import unwarped, warp_slopes
from .wiener import WienerFilter

_OPTICAL = ("defocus", "condenser", "steepness", "spherical", "blur")


def optical_terms(optics: ImagingOptics, chirps: Array) -> dict[str, Array]:
    """Return the terms that describe these optics. The condenser's is its sine squared."""
    shared = {name: getattr(optics, name) for name in _OPTICAL[2:]}
    shared["condenser"] = (optics.condenser or 0.0) ** 2
    return {"defocus": chirps} | {name: np.array([float(value)]) for name, value in shared.items()}


def optics_with(optics: ImagingOptics, terms: Terms) -> ImagingOptics:
    """The inverse of `optical_terms`."""
    condenser, steepness, spherical, blur = (float(terms[name][0]) for name in _OPTICAL[1:])
    sine = max(condenser, 0) ** 0.5 if condenser or optics.condenser is not None else None
    return replace(optics, condenser=sine, steepness=steepness, spherical=spherical, blur=blur)


class StackModel:
    """Between calls of `linearise`, the optics' tables and the warp are linear in the terms."""

    dtype = np.dtype(np.float32)

    def __init__(self, grid: PaddedGrid, optics: ImagingOptics, planes: int, threads: int) -> None:
        self.grid, self.optics, self._threads = grid, optics, threads
        self.terms: dict[str, Array] = {}
        self._core = _core.StackMisfit(grid.shape, grid.binned_frame, planes, grid.rings.index)
        self._pupil = np.empty((4, *grid.squares.shape), np.float32)
        self._pupil[0] = grid.spread(optics.pupil(grid.rings.radius))
        self._pupil[1:] = optics.pupil_modes(grid.squares)
        self._gradient = np.empty((3, len(grid.squares), 2 * grid.shape[0]), np.float32)
        self._at: Terms = {}
        self._occam: Array | None = None
        self._slopes: dict[str, Transfer] = {}
        self.residuals = np.empty((planes, *grid.binned_frame), np.float32)
        """Of the last evaluation, as shares of the light."""
        self.absorption_ratio = 0.0
        self.background: Array | None = None
        self.weight_of_changes = np.empty(0)
        """(rings, planes, planes): the inverse covariance by which `jacobian` weighs the planes."""

    def linearise(self, terms: Terms, data: StackData, spectra: PowerSpectra) -> None:
        """Compute the optics' tables and undo the warp at these terms, and take the noise."""
        if not all(np.array_equal(terms[name], self._at.get(name, ())) for name in _OPTICAL):
            self.transfer, self._slopes = self._transfer(terms), {}
        self._at, self._roots, self._weights = terms, data.roots, data.weights
        self._core.set_noise(data.precision(spectra))
        self._warp_slopes: Array | None = None
        if terms["warp"].any():
            aspect = self.grid.frame.spacing[0]
            self._roots, self._weights = np.empty((2, *data.roots.shape), np.float32)
            for plane, (zoom, turn) in enumerate(terms["warp"]):
                self._roots[plane], inside = unwarped(data.roots[plane], zoom, turn, aspect)
                if data.weights is not None:
                    inside = inside * unwarped(data.weights[plane], zoom, turn, aspect, order=1)[0]
                self._weights[plane] = inside

    def samples(self, data: StackData) -> float:
        return float(data.roots.size)

    def evaluate(self, terms: Terms, data: StackData, wanted: Collection[str]) -> Evaluation:
        optical = [name for name in _OPTICAL if name in wanted]
        aberrations, filters, _ = self.transfer
        for name in optical:
            if (change := terms[name] - self._at[name]).any():
                slopes = self._slope(name)
                aberrations = aberrations + change[:, None] * slopes.aberrations
                filters = filters + change[:, None, None].astype(np.float32) * slopes.filters
        roots, by_root = self._roots, None
        if "warp" in wanted:
            if self._warp_slopes is None:
                # Of the model, since interpolating the data smooths their noise, and seems to fit.
                self.evaluate(self._at, data, ())
                self._warp_slopes = warp_slopes(
                    roots + self.residuals / 2, self.grid.frame.spacing[0]
                )
            more = (terms["warp"] - self._at["warp"]).astype(np.float32)
            roots = roots + np.einsum("jt,tjyx->jyx", more, self._warp_slopes)
            by_root = np.empty_like(roots)
        # The phase's mean only places the background, so it must not absorb.
        flux = terms["flux"] - 2 * self.absorption_ratio * float(terms["images"][0, 0, 0])
        planes = np.column_stack([aberrations, terms["shift"], flux])
        by_plane, by_ring = np.empty_like(planes), np.empty_like(filters) if optical else None
        misfit, penalty = self._core.evaluate(
            terms["images"],
            self._gradient,
            roots,
            self._weights,
            data.plane_weights,
            data.offset,
            self.absorption_ratio,
            self._pupil,
            self.background,
            planes,
            filters,
            self._camera(0, terms["shift"]),
            self._camera(1, terms["shift"]),
            by_plane,
            by_ring,
            self.residuals,
            by_root,
            self._threads,
        )
        self._gradient[0, 0, 0] -= 2 * self.absorption_ratio * by_plane[:, 5].sum()
        gradients = {"images": self._gradient, "shift": by_plane[:, 3:5] / self.grid.binning}
        if by_root is not None and self._warp_slopes is not None:
            gradients["warp"] = np.einsum("tjyx,jyx->jt", self._warp_slopes, by_root)
        for name in optical:
            slopes = self._slope(name)
            each = np.einsum("jm,jm->j", by_plane[:, :3], slopes.aberrations)
            each += np.einsum("jrt,jrt->j", np.asarray(by_ring), slopes.filters)
            gradients[name] = each if len(terms[name]) == len(each) else each.sum(keepdims=True)
        if self._occam is not None:
            force = self._occam @ terms["shift"]
            penalty += float(np.sum(force * terms["shift"]) / 2)
            gradients["shift"] += force
        return Evaluation(misfit, gradients, penalty)

    def allow_for_gain(self, wiener: WienerFilter, covariance: Array) -> None:
        """Charge shifts with the images' Occam factor, ln det(N + A S A') / 2, to second order.

        A shift tells absorption from the camera's gain, so the two can absorb more of the noise.
        Without this cost, a fit would invent drift for that alone.
        """
        gain, weights = 1 / wiener.prior_precision[:, 2], wiener.unexplained(covariance, 1.0)
        shared = gain[:, None] * weights.sum(axis=2)
        each = (gain * (1 - shared.sum(axis=1)))[:, None, None] * weights
        each += shared[:, :, None] * (shared[:, None] - np.eye(shared.shape[1]))
        turns, moved = self.grid.rings.eigenvalue / 2, 2 * self._at["shift"].var(axis=0).sum()
        curvature = np.tensordot(self.grid.modes * turns / (1 + turns * moved), each, 1)
        values, vectors = np.linalg.eigh(curvature)
        self._occam = vectors * values.clip(0) @ vectors.T

    def jacobian(self, terms: Terms, data: StackData, changes: Iterable[Terms]) -> Array:
        """Return a root of the information that a weak object of the same spectra would give."""
        grid, changes, planes = self.grid, list(changes), len(data.roots)
        phase, absorption, _ = terms["images"].view(np.complex64)
        absorption = absorption + np.float32(self.absorption_ratio) * phase
        shared = grid.product(phase, absorption)
        powers = np.array([[grid.power(phase), shared], [shared, grid.power(absorption)]])
        moved = [
            name
            for name in (*_OPTICAL, "shift")
            if name == "shift" or any(name in c for c in changes)
        ]
        weak = np.array([self._slope(name).weak for name in moved[:-1]] + [self.transfer.weak])
        weak[-1] *= np.sqrt(grid.rings.eigenvalue / 2)
        contrasts = np.array([-2 * weak.imag, 2 * weak.real])
        mixed = np.einsum("abr,btkr->atkr", powers, contrasts)
        weights = self.weight_of_changes

        def information(first: int, second: int) -> Array:
            products = np.einsum("ajr,akr->rjk", contrasts[:, first], mixed[:, second])
            return np.asarray(np.einsum("rjk,rjk->jk", products, weights))

        def rows(name: str, *shape: int) -> Array:
            return np.array([np.broadcast_to(c.get(name, 0.0), (planes, *shape)) for c in changes])

        normal = np.zeros((len(changes), len(changes)))
        for a, b in np.ndindex(len(moved) - 1, len(moved) - 1):
            normal += rows(moved[a]) @ information(a, b) @ rows(moved[b]).T
        # A zoom or a turn shifts by about so much.
        shifts = np.concatenate(
            [rows("shift", 2), rows("warp", 2) * (grid.frame.size / 8) ** 0.5], 2
        )
        normal += np.einsum("cjt,jk,dkt->cd", shifts, information(-1, -1), shifts, optimize=True)
        scale = np.sqrt(np.maximum(normal.diagonal(), 1e-30))
        values, vectors = np.linalg.eigh(normal / np.outer(scale, scale))
        return np.asarray(scale[:, None] * vectors * np.sqrt(values.clip(0)))

    def _transfer(self, terms: Terms) -> Transfer:
        transfer = optics_with(self.optics, terms).transfer(terms["defocus"], self.grid.rings)
        return transfer._replace(filters=transfer.filters.astype(np.float32))

    def _slope(self, name: str) -> Transfer:
        """Return the tables' derivative by one of the optics' terms, as a difference quotient."""
        if name not in self._slopes:
            step = self._step(name)
            moved = self._transfer({**self._at, name: self._at[name] + step})
            self._slopes[name] = Transfer(
                *(
                    (after - before) / step
                    for after, before in zip(moved, self.transfer, strict=True)
                )
            )
        return self._slopes[name]

    def _step(self, name: str) -> float:
        """Return a change that hardly shows at the frequency where defocus first does in full."""
        chirp = float(np.abs(self.terms["defocus"]).max())
        sizes = {"defocus": chirp, "steepness": 1.0, "spherical": chirp**2, "blur": 1.0}
        sizes["condenser"] = self.optics.wavelength**2 / (4 * np.pi * chirp)
        return 0.005 * sizes[name]

    def _camera(self, axis: int, shifts: Array) -> Array:
        """Return the filter along one axis that shifts each plane and averages over a bin."""
        cycles, binning = self.grid.cycles[axis], self.grid.binning
        ramps = np.exp(-2j * np.pi * np.outer(shifts[:, axis] / binning, cycles))
        ramps = np.where(np.abs(cycles) == 0.5, ramps.real, ramps)
        return native(ramps * np.sinc(cycles) / np.sinc(cycles / binning), np.dtype("c8"))
