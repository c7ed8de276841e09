"""The parameters with Gaussian priors, taken together: their coordinates and their uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .evidence import STRONG, best_std
from .model import DataT, Model, Terms
from .parameters import Gaussian, Parameter

_PROBE = 0.05  # of a prior's std, for differences
_WALL = 10.0  # the stiffness of a bound, over that of the data
_CELLS = 13  # across an image; residuals in different cells count as independent


class Uncertainty(NamedTuple):
    """Of some parameters."""

    std: Array
    """Of each coefficient, one after another."""
    inflation: float
    """The variance that the residual's pattern implies, over that of white noise."""


class Posterior:
    """Laplace's approximation, with the covariance variance (J'J + variance / std^2)^-1.

    The minimiser works on its principal axes, along each of which the prior's std is 1.
    """

    def __init__(
        self,
        model: Model[DataT],
        data: DataT,
        terms: Terms,
        parameters: Mapping[str, Parameter],
        values: Terms,
        gradients: Callable[[], Terms],
        unshared: float,
    ) -> None:
        """Linearise at `values`. `gradients` gives the misfit's there, if evidence is needed.

        The other parameters can mimic all but the `unshared` part of the information.
        """
        priors = {n: p.prior for n, p in parameters.items() if isinstance(p.prior, Gaussian)}
        self._shapes = {name: values[name].shape for name in priors}
        ends = pairwise(accumulate((values[name].size for name in priors), initial=0))
        self._parts = {name: slice(*pair) for name, pair in zip(priors, ends, strict=True)}
        self._variance = data.variance
        choices = {n: _alternatives(p, self._shapes[n]) for n, p in priors.items()}
        self._std = np.concatenate([stds.max(axis=0) for stds in choices.values()])
        self._mean = self.joined({name: prior.mean for name, prior in priors.items()})
        self._lower = self.joined({name: prior.lower for name, prior in priors.items()})

        self._steps = _PROBE * self._std
        tangents = (t for name in priors for t in parameters[name].basis.tangents(values[name]))
        changes = (
            {term: step * slope for term, slope in tangent.items()}
            for step, tangent in zip(self._steps.tolist(), tangents, strict=True)
        )
        self._jacobian = model.jacobian(terms, data, changes)
        rows = self._jacobian.reshape(len(self._steps), -1).astype(float)
        self._normal = rows @ rows.T / np.outer(self._steps, self._steps)

        offsets = self.joined(values) - self._mean
        self.evidence: dict[str, float] = {}
        """ln B of each parameter that is learned or optional."""
        if judged := {n: p for n, p in priors.items() if p.learned or p.optional}:
            projection = self._normal @ offsets - self.joined(gradients())
            for name, prior in judged.items():
                self._judge(name, prior, choices[name], projection)
        information, axes = np.linalg.eigh(self._std * self._normal * self._std[:, None])
        self.information, self._axes = unshared * information.clip(0), self._std[:, None] * axes
        self.start = (offsets / np.where(self._std > 0, self._std, np.inf)) @ axes

    def joined(self, values: Mapping[str, Any]) -> Array:
        """Return the parameters' values as one vector."""
        parts = [np.broadcast_to(values[n], shape).ravel() for n, shape in self._shapes.items()]
        return np.concatenate(parts, dtype=float)

    def values(self, coordinates: Array) -> dict[str, Array]:
        """Return the parameters' values at a place on the axes."""
        return self._split(self._mean + self._axes @ coordinates)

    def adjoint(self, coordinates: Array, gradients: Terms) -> tuple[float, Array]:
        """Return the penalty of the bounds, and the gradient along the axes."""
        below = np.minimum(self._mean + self._axes @ coordinates - self._lower, 0)
        force = _WALL * np.diagonal(self._normal) * below
        return float(force @ below / 2), (self.joined(gradients) + force) @ self._axes

    @property
    def prior_stds(self) -> dict[str, Array]:
        """As stated or learned; 0 for an optional parameter that the data did not pay for."""
        return self._split(self._std)

    def uncertainty(self, names: Iterable[str], residuals: Array | None) -> Uncertainty:
        """Return the posterior's errors, enlarged by what the residuals' cells do to them.

        That is the cluster-robust variance (Liang and Zeger, Biometrika 73, 13, 1986). A cell
        spans all images, so a flaw that they share adds up or cancels as it does in the fit.
        """
        part, inflation = np.r_[tuple(self._parts[name] for name in names)], 1.0
        inverse = self._axes[part] / (self.information + self._variance) @ self._axes.T
        if residuals is not None:
            scores = self._jacobian * (residuals.sum(axis=0) / len(residuals) ** 0.5)
            scores = scores.reshape(len(scores), -1, *scores.shape[-2:]).sum(axis=1)
            for axis in (1, 2):
                length = scores.shape[axis]
                starts = np.unique(np.arange(_CELLS) * length // _CELLS)
                scores = np.add.reduceat(scores, starts, axis)
            scatter = np.sum((inverse / self._steps @ scores.reshape(len(scores), -1)) ** 2)
            expected = self._variance * np.vdot(inverse @ self._normal, inverse)
            inflation = float(scatter / expected) if scatter > expected > 0 else 1.0
        variances = self._variance * np.diagonal(inverse[:, part])
        return Uncertainty(np.sqrt(inflation * variances), inflation)

    def _split(self, vector: Array) -> dict[str, Array]:
        return {name: vector[self._parts[name]].reshape(s) for name, s in self._shapes.items()}

    def _judge(self, name: str, prior: Gaussian, stds: Array, projection: Array) -> None:
        """Set a prior by its evidence, with the other parameters marginalised."""
        own, others = self._parts[name], self._std.copy()
        others[own] = 0
        scaled = others[:, None] * self._normal
        damped = scaled * others + self._variance * np.eye(len(others))
        shared = np.linalg.solve(damped, scaled[:, own]).T
        normal = self._normal[own, own] - shared @ scaled[:, own]
        left = projection[own] - shared @ (others * projection)
        std, self.evidence[name] = best_std(normal, left, self._variance, stds)
        if prior.optional and self.evidence[name] < STRONG:
            self._std[own] = 0
        elif prior.learned:
            self._std[own] = std


def _alternatives(prior: Gaussian, shape: tuple[int, ...]) -> Array:
    stds = np.asarray(prior.std, float)
    count = len(stds) if stds.ndim > len(shape) else 1
    return np.broadcast_to(stds, (count, *shape)).reshape(count, -1)
