"""Fitting a pair of rings: from blurred images and few modes to as many as the data support."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._inference.joint import Block, Values, minimise, ridge
from .model import TOP_ORDER, RingModel, Telescope
from .weights import Weights

_DOUBLE = np.dtype(float)
_FREE_ORDER = 4  # Modes up to this are the optics' own; those above follow a power law.
_MOST_ROUNDS, _SETTLED = 6, 0.015  # the share of the wavefront by which a last round may move it
_CELLS = 8  # across the ring; residuals in different cells count as independent


class Errors(NamedTuple):
    """The parts of the wavefront's uncertainty, in radians."""

    modes: Array
    """Of each mode that was fitted."""
    unresolved: float
    """The rms of the modes beyond those."""
    inflation: float
    """The variance that the residual's pattern implies, over that of white noise."""


class _Linear(NamedTuple):
    """The model's linearisation in some of its parameters."""

    free: Array
    stamps: Array
    normal: Array
    pull: Array


class RingFit:
    """`data` is (2, size, size), scaled so that a ring's level is about 1."""

    def __init__(self, model: RingModel, data: Array, usable: Array, stated: Telescope) -> None:
        """Fit the low modes, for a pupil without flaws."""
        from scipy import ndimage

        self.model, self._usable, self._stated = model, usable, stated
        self.parameters, self._spread = model.start.copy(), model.spread.copy()
        self.iterations, self.converged = 0, False
        self._detail_weight = self.drift = 0.0

        # Blurred rings overlap their model from the start, however the wavefront bends them.
        median = ndimage.median_filter(data, (1, 3, 3))
        self._data = np.where(data > 2 * median + 1, median, data)
        for share in (1 / 6, 1 / 20):
            self._weights = Weights.blurring(usable, share * model.telescope.ring_radius)
            for _ in range(_MOST_ROUNDS):
                before = self.wavefront.copy()
                self._descend(self._linearise(_FREE_ORDER, flaws=False), iterations=12)
                if np.linalg.norm(self.wavefront - before) < 0.1 * np.linalg.norm(before) + 0.1:
                    break
        self._data = data
        self._refine(7, flaws=False)

    def finish(self) -> None:
        """Free the pupil's flaws, and higher modes until those beyond them no longer count."""
        for order in (10, TOP_ORDER):
            self._refine(order, flaws=True)
            if self.errors.unresolved < _SETTLED * np.linalg.norm(self.wavefront):
                break
        # The pupil's detail can creep on for long after the wavefront has settled.
        for _ in range(_MOST_ROUNDS):
            if self.converged:
                break
            self._refine(order, flaws=True)
            self.converged |= self.drift < _SETTLED * float(np.linalg.norm(self.wavefront))

    @property
    def size(self) -> float:
        """The rings' mean size over that of the stated telescope, were its beam slow."""
        enlargement = 1 + self.parameters[self.model.parts["bends"]][0]
        return float(enlargement * self.model.telescope.offset / self._stated.offset)

    @property
    def pattern(self) -> float:
        """The share of the images that is left unexplained and is not noise."""
        residual = (self._data - self.stamps) * self._usable
        # White noise adds nothing to the product of neighbours. The bound spares hot pixels.
        residual = residual.clip(-1 - self.stamps.clip(0), 1 + self.stamps.clip(0))
        shared = np.vdot(residual[:, 1:], residual[:, :-1]) / np.vdot(self.stamps, self.stamps)
        return float(np.sqrt(max(shared, 0)))

    @property
    def misfit(self) -> float:
        """The mean size of the residual."""
        return float(np.abs(self._data - self.stamps)[self._usable].mean())

    @property
    def wavefront(self) -> Array:
        """The annular Zernike coefficients from the defocus on, in radians."""
        return self.parameters[self.model.parts["wavefront"]]

    def _refine(self, order: int, flaws: bool) -> None:
        # Only the rings' size tells how a fast beam maps the pupil; uneven light mimics the rest.
        self.model.aplanatic = float(np.clip((self.size - 1) / (self._stated.widening - 1), 0, 1))
        self._weigh()
        before, linear = self.wavefront.copy(), self._linearise(order, flaws)
        unresolved = self._learn_spread(linear, order)
        self._descend(linear, 40, **({"detail": self._detail()} if flaws else {}))
        self.stamps = self.model.move_to(self.parameters)
        self.errors = self._errors(linear, unresolved)
        self.drift = 0.0 if self.converged else float(np.linalg.norm(self.wavefront - before))

    def _weigh(self) -> None:
        stamps = self.model.move_to(self.parameters)
        self._weights = Weights.learned(self._data - stamps, stamps, self._usable)

    def _detail(self) -> Block:
        """Return the pupil's detail, with the spectrum of lines and a size set by the data."""
        from scipy import ndimage

        probes = np.random.default_rng(0).choice(np.array([-1, 1], "f4"), (4, *self._data.shape))
        power = np.mean([self.model.gradient(self._weights.adjoint(p))[1] ** 2 for p in probes], 0)
        sensitivity = ndimage.uniform_filter(power, 5).clip(0)
        stiffness = 1 + (np.hypot(*np.indices(power.shape)) / 8) ** 2
        prior, largest = ridge(sensitivity, stiffness, _DOUBLE), float(sensitivity.max())
        return Block(self.model.detail, prior, self._detail_weight or largest / 100, 10 * largest)

    def _linearise(self, order: int, flaws: bool) -> _Linear:
        residual = self._weights.whiten(self._data - self.model.move_to(self.parameters))
        free, stamps = self.model.jacobian(order, flaws)
        white = self._weights.whiten(stamps).reshape(len(free), -1).astype(float)
        return _Linear(free, stamps, white @ white.T, white @ residual.ravel())

    def _descend(self, linear: _Linear, iterations: int, **detail: Block) -> None:
        """Minimise over coordinates in which the misfit is round at the start."""
        free, stiffness = linear.free, self._spread[linear.free] ** -2
        whiten = np.linalg.inv(np.linalg.cholesky(linear.normal + np.diag(stiffness)))
        start = self.parameters[free]

        def objective(values: Values, gradients: Values) -> tuple[float, float]:
            self.parameters[free] = point = start + values["all"] @ whiten
            self.model.detail = values.get("detail", self.model.detail)
            residual = self._weights.whiten(self.model.move_to(self.parameters) - self._data)
            pull = self._weights.adjoint(residual)
            few, detail = self.model.gradient(pull)
            gradients["all"][:] = whiten @ (few[free] + stiffness * point)
            if "detail" in values:
                gradients["detail"][:] = detail
            return float(np.vdot(residual, residual)) / 2, float(stiffness @ point**2) / 2

        block = Block(np.zeros(len(free)), ridge(np.ones(len(free)), 0.0, _DOUBLE))
        outcome = minimise(
            objective,
            {"all": block} | detail,
            samples=float(self._usable.sum()),
            iterations=iterations,
            dtype=_DOUBLE,
            memory=20,
        )
        for one in detail.values():
            self.model.detail, self._detail_weight = one.value, one.weight
        self.parameters[free] = start + block.value @ whiten
        self.iterations += outcome.iterations
        self.converged = outcome.converged

    def _learn_spread(self, linear: _Linear, order: int) -> float:
        """Give the high modes the power law with the best evidence; return its rms beyond them."""
        free, normal, orders = linear.free, linear.normal, self.model.orders
        pull = linear.pull + normal @ self.parameters[free]
        high = np.flatnonzero((orders > _FREE_ORDER) & (orders <= order))
        rest = np.setdiff1d(np.arange(len(free)), high)
        others = normal[np.ix_(rest, rest)] + np.diag(self._spread[free[rest]] ** -2)
        shared = np.linalg.solve(others, normal[np.ix_(rest, high)]).T
        normal = normal[np.ix_(high, high)] - shared @ normal[np.ix_(rest, high)]
        pull = pull[high] - shared @ pull[rest]

        laws: list[tuple[float, float, float]] = []
        sizes = self.model.spread[high[0]] * np.geomspace(1e-4, 3, 40)
        for power in (1.5, 2, 2.5, 3, 4, 6, 9, 13):
            shape = (orders[high] / orders[high[0]]) ** -power
            values, vectors = np.linalg.eigh(shape * normal * shape[:, None])
            gains = 1 + np.outer(sizes**2, values.clip(0))
            evidence = np.outer(sizes, shape * pull @ vectors) ** 2 / gains - np.log(gains)
            laws += zip(evidence.sum(axis=1), sizes, itertools.repeat(power))
        _, size, power = max(laws)
        self._spread[high] = size * (orders[high] / orders[high[0]]) ** -power
        beyond = np.arange(order + 1, 4 * order)
        return float(size * np.sqrt((beyond + 1) @ (beyond / orders[high[0]]) ** (-2 * power)))

    def _errors(self, linear: _Linear, unresolved: float) -> Errors:
        """Return the posterior's errors, enlarged by what the residual's cells do to each mode.

        A cell spans both images, so a flaw of the pupil that they share cancels, as in the fit.
        """
        free, normal = linear.free, linear.normal
        covariance = np.linalg.inv(normal + np.diag(self._spread[free] ** -2))
        modes = covariance[free < len(self.wavefront)]
        size = self._data.shape[-1]
        pulls = linear.stamps * self._weights.adjoint(
            self._weights.whiten(self._data - self.stamps)
        )
        width = 2 * self.model.telescope.ring_radius / _CELLS
        starts = np.arange(0, size, max(width, 1)).astype(int)
        cells = np.add.reduceat(np.add.reduceat(pulls.sum(axis=1), starts, 1), starts, 2)
        scatter = np.sum((modes @ cells.reshape(len(free), -1)) ** 2)
        inflation = max(1.0, scatter / np.vdot(modes @ normal, modes))
        return Errors(np.sqrt(inflation * np.diagonal(modes)), unresolved, inflation)
