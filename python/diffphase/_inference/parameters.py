"""What a fit may vary, and what is expected of it beforehand."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array, native
from .._grid import Grid
from .bases import Basis
from .smoothness import ModeSensitivity, averaged, mode_power


class CorePrior(NamedTuple):
    """A penalty weight x'Qx with its preconditioner, as the core's minimiser takes it."""

    prior: _core.Prior
    weight: float
    max_weight: float = 0.0
    """The weight follows the evidence up to this; zero keeps it fixed."""
    copies: int = 1
    """How many times the coefficients repeat the prior's, as for one phase in each frame."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A few coefficients, each within about `std` of `mean`.

    All such parameters of a fit are preconditioned together, and get an uncertainty.
    """

    std: Array | float
    mean: Array | float = 0.0
    lower: float = -np.inf
    """A soft bound."""
    learned: bool = False
    """If so, the fit takes the multiple of `std` with the best evidence. A further first axis
    of `std` holds alternatives to choose from."""
    optional: bool = False
    """If so, the parameter stays at `mean` unless there is strong evidence for it."""


@dataclass(frozen=True, eq=False)
class Ridge:
    """Many coefficients, each within about `std` of zero."""

    std: Array | float
    learned: bool = False
    """If so, only the ratios of `std` count, and the weight follows the evidence from `weight`."""
    weight: float | None = None
    max_step: float = np.inf
    neighbours: int = 1
    """Along each axis, that the data see about equally well."""

    def planned(
        self, probes: Iterable[Array], shape: tuple[int, ...], variance: float, dtype: np.dtype[Any]
    ) -> CorePrior:
        """Return the core's prior, given J' applied to white noise."""
        from scipy import ndimage

        power = np.mean([probe**2 for probe in probes], axis=0)
        seen = native(ndimage.uniform_filter(power, self.neighbours).clip(0), dtype)
        precision = native(np.broadcast_to(1 / np.square(self.std), shape), dtype)
        prior, largest = _core.ridge(seen, precision, self.max_step), float(seen.max())
        if not self.learned:
            return CorePrior(prior, variance)
        return CorePrior(prior, self.weight or largest / 100, 10 * largest)


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Images on a `domain`, with a penalty on |Laplacian|^2. The fit keeps their means."""

    domain: Array
    spacing: Sequence[float]
    floor: float
    """See `ModeSensitivity.with_floor`."""
    cycles: float | None = None
    """Across the image, at which the penalty halves a mode. None only preconditions."""
    weight: float | None = None
    """Replaces `cycles`, as that which an earlier fit has learned."""
    learned: bool = False
    """Whether the weight follows the evidence from there."""

    def planned(
        self, probes: Iterable[Array], shape: tuple[int, ...], variance: float, dtype: np.dtype[Any]
    ) -> CorePrior:
        """Return the core's prior, given J' applied to white noise."""
        domain, copies = self.domain, int(np.prod(shape)) // self.domain.size
        images = (probe.reshape(-1, *domain.shape).sum(axis=0) for probe in probes)
        seen = averaged(mode_power(images, "neumann") / (copies * domain.mean()))
        modes = ModeSensitivity.with_floor(
            Grid(domain.shape, self.spacing),
            "neumann",
            native(domain, dtype),
            seen,
            self.floor,
        )
        if self.cycles is None:
            return CorePrior(modes.prior, 0.0, 0.0, copies)
        first, most = modes.prior_weights(None, self.cycles, np.inf)
        return CorePrior(modes.prior, self.weight or first, self.learned * most, copies)


@dataclass(frozen=True, eq=False)
class Parameter:
    """Coefficients in a basis of some terms, with their prior."""

    basis: Basis
    prior: Gaussian | Ridge | Smoothness | CorePrior
    penalty: Callable[[Array], tuple[float, Array]] | None = None
    """A further prior that is not quadratic: its value and gradient, in the misfit's unit."""
