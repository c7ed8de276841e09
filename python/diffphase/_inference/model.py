"""What a fit needs of a forward model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._arrays import Array
from .loss import Loss

Terms = Mapping[str, Array]
"""A model's inputs by name, as real arrays: a phase, an amplitude, a background."""


class Data(Protocol):
    """Measurements with their noise: a `Loss`, or whatever a model with its own loss takes."""

    @property
    def variance(self) -> float:
        """Of one residual."""


DataT = TypeVar("DataT", bound=Data, contravariant=True)


class Evaluation(NamedTuple):
    """The objective at some terms, without the parameters' priors."""

    misfit: float
    """Half the sum of the squared residuals."""
    gradients: Terms
    penalty: float = 0.0
    """Of any prior that the model evaluates along the way; `gradients` include it."""


class Model(Protocol[DataT]):
    """A model with its loss, for one that computes both in one pass. Others are `ImageModel`s."""

    dtype: np.dtype[Any]
    terms: dict[str, Array]
    """Their nominal values, to which the parameters add. One that is left out is zero."""

    def samples(self, data: DataT) -> float:
        """Return how many residuals there are."""

    def evaluate(self, terms: Terms, data: DataT, wanted: Collection[str]) -> Evaluation:
        """Return the misfit, with its gradients for the `wanted` terms."""

    def jacobian(self, terms: Terms, data: DataT, changes: Iterable[Terms]) -> Array:
        """Return a row for each small change of the terms, such that J J' is their information.

        Only `Gaussian` priors need it, and it may be rough.
        """


class ImageModel(ABC):
    """A model of images, given by its forward and adjoint.

    Exposures are computed one at a time. They are alike enough for the first to stand for all in
    a preconditioner; images that differ in kind belong to one exposure.
    """

    dtype: np.dtype[Any]
    terms: dict[str, Array]

    @abstractmethod
    def set_terms(self, terms: Terms) -> None:
        """Take the terms for the next calls."""

    @abstractmethod
    def forward(self, index: int) -> Array:
        """Return one exposure, as a new array."""

    @abstractmethod
    def adjoint(self, index: int, weights: Array, gradients: Terms) -> None:
        """Add the gradient of sum(weights * exposure) to each of `gradients`, after `forward`."""

    def tangents(self, terms: Terms, changes: Iterable[Terms]) -> Array:
        """Return the first exposure's change for each small change of the terms."""
        at_rest = self.images(terms, 1)[0]
        moved = (self.images(added(terms, change), 1)[0] for change in changes)
        return np.array([image - at_rest for image in moved])

    def images(self, terms: Terms, count: int) -> Array:
        """Return the first `count` exposures."""
        self.set_terms(terms)
        return np.array([self.forward(index) for index in range(count)])

    def samples(self, data: Loss) -> float:
        return float(np.count_nonzero(data.valid))

    def evaluate(self, terms: Terms, data: Loss, wanted: Collection[str]) -> Evaluation:
        self.set_terms(terms)
        squares, gradients = 0.0, {name: np.zeros_like(terms[name]) for name in wanted}
        for index in range(len(data)):
            image = self.forward(index)
            residual = data.residual(index, image)
            squares += float(np.sum(residual**2, dtype=float))
            self.adjoint(index, data.adjoint(index, image, residual), gradients)
        return Evaluation(squares / 2, gradients)

    def jacobian(self, terms: Terms, data: Loss, changes: Iterable[Terms]) -> Array:
        tangents = self.tangents(terms, changes)
        tangents *= len(data) ** 0.5
        return data.tangent(0, self.images(terms, 1)[0], tangents)

    def probes(
        self, terms: Terms, data: Loss, wanted: Collection[str], count: int
    ) -> Iterable[Terms]:
        """Yield J' applied to white noise. Its mean square is the diagonal of J'J, in any basis."""
        image, generator = self.images(terms, 1)[0], np.random.default_rng(0)
        signs = np.array([-1, 1], image.dtype) * len(data) ** 0.5
        for _ in range(count):
            gradients = {name: np.zeros_like(terms[name]) for name in wanted}
            self.adjoint(0, data.adjoint(0, image, generator.choice(signs, image.shape)), gradients)
            yield gradients


def added(terms: Terms, *changes: Terms) -> dict[str, Array]:
    """Return the sum. Each term keeps its type."""
    total = dict(terms)
    for change in changes:
        for name, value in change.items():
            known = total.get(name)
            total[name] = value if known is None else np.add(known, value, dtype=known.dtype)
    return total
