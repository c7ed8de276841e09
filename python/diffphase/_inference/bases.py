"""How a parameter's coefficients make a model's terms. Each basis owns its chain rule."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array
from .model import Terms


class Basis(ABC):
    """A map from coefficients of some `shape` to what they add to some of the model's `terms`."""

    terms: tuple[str, ...]
    shape: tuple[int, ...]

    @abstractmethod
    def forward(self, values: Array) -> Terms:
        """Return what the coefficients add. It is broadcast to each term's shape."""

    def tangents(self, values: Array) -> Iterator[Terms]:
        """Yield the derivative by each coefficient. This one is that of a linear basis."""
        for unit in np.eye(values.size, dtype=values.dtype):
            yield self.forward(unit.reshape(values.shape))

    def adjoint(self, values: Array, gradients: Terms) -> Array:
        """Return the terms' gradients as that of the coefficients."""
        slopes = [
            sum(np.vdot(_summed(gradients[name], t.shape), t) for name, t in tangent.items())
            for tangent in self.tangents(values)
        ]
        return np.array(slopes).reshape(self.shape)


class Pixels(Basis):
    """The term's own values, of which only those on any `support` vary."""

    def __init__(self, term: str, shape: tuple[int, ...], support: Array | None = None) -> None:
        self.terms, self.shape, self._support = (term,), shape, support

    def forward(self, values: Array) -> Terms:
        return {self.terms[0]: values}

    def adjoint(self, values: Array, gradients: Terms) -> Array:
        gradient = _summed(gradients[self.terms[0]], self.shape)
        return gradient if self._support is None else gradient * self._support


class Modes(Basis):
    """term = sum of c_k mode_k, as for Zernike modes. A mode may move several terms."""

    def __init__(self, **modes: Array) -> None:
        self._modes = modes
        self.terms = tuple(modes)
        self.shape = modes[self.terms[0]].shape[:1]

    def forward(self, values: Array) -> Terms:
        return {
            name: (values.astype(m.dtype) @ m.reshape(len(m), -1)).reshape(m.shape[1:])
            for name, m in self._modes.items()
        }

    def tangents(self, values: Array) -> Iterator[Terms]:
        for index in range(len(values)):
            yield {name: modes[index] for name, modes in self._modes.items()}

    def adjoint(self, values: Array, gradients: Terms) -> Array:
        parts = (
            modes.reshape(len(modes), -1) @ _summed(gradients[name], modes.shape[1:]).ravel()
            for name, modes in self._modes.items()
        )
        return np.asarray(sum(parts))


class Cosines(Basis):
    """The lowest `count` x `count` orthonormal cosine modes of a square image `width` wide."""

    def __init__(self, term: str, width: int, count: int) -> None:
        self.terms, self.shape = (term,), (count, count)
        lines = np.cos(np.pi * np.outer(np.arange(count), np.arange(width) + 0.5) / width)
        self._lines = (lines / np.linalg.norm(lines, axis=1)[:, None]).astype(np.float32)

    def forward(self, values: Array) -> Terms:
        return {self.terms[0]: self._lines.T @ values.astype(np.float32) @ self._lines}

    def adjoint(self, values: Array, gradients: Terms) -> Array:
        return np.asarray(self._lines @ gradients[self.terms[0]] @ self._lines.T)


class Function(Basis):
    """Any smooth function of a few numbers, with central differences of `step` for its slopes."""

    def __init__(
        self, term: str, function: Callable[[Array], Array], shape: tuple[int, ...], step: float
    ) -> None:
        self.terms, self.shape, self._function, self._step = (term,), shape, function, step

    def forward(self, values: Array) -> Terms:
        return {self.terms[0]: self._function(values)}

    def tangents(self, values: Array) -> Iterator[Terms]:
        for step in self._step * np.eye(values.size).reshape(-1, *values.shape):
            change = self._function(values + step) - self._function(values - step)
            yield {self.terms[0]: change / (2 * self._step)}


def _summed(gradient: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of broadcasting over leading axes."""
    return gradient if gradient.shape == shape else gradient.reshape(-1, *shape).sum(axis=0)
