"""One fit over named blocks of unknowns, for an objective put together from a model's gradients."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._arrays import Array, native

Values = Mapping[str, Array]
Objective = Callable[[Values, Values], tuple[float, float]]
"""Takes the values and fills the zeroed gradients. Returns half the squared residuals, and any
penalty that is not a block's own."""


@dataclass
class Block:
    """Some unknowns with their prior. A fit updates `value` and `weight`."""

    value: Array
    prior: _core.Prior
    weight: float = 0.0
    ceiling: float = 0.0
    """The weight follows the noise up to this; zero keeps it fixed."""
    copies: int = 1
    """How many times `value` repeats the prior's unknowns, as for one phase in each frame."""


class Outcome(NamedTuple):
    """How a fit ended."""

    iterations: int
    converged: bool
    squares: float
    """Of the residuals."""
    total: float
    """The same with the penalties."""
    variance: float
    """Of one residual."""


def ridge(
    sensitivity: Array, stiffness: Array | float, dtype: np.dtype[Any], reach: float = np.inf
) -> _core.Prior:
    """Return the prior sum(stiffness x^2), for unknowns on which J'WJ has this diagonal.

    No step is longer than `reach`.
    """
    stiffnesses = native(np.broadcast_to(stiffness, sensitivity.shape), dtype)
    return _core.ridge(native(sensitivity, dtype), stiffnesses, reach)


def minimise(
    objective: Objective,
    blocks: Mapping[str, Block],
    *,
    samples: float,
    iterations: int,
    dtype: np.dtype[Any],
    negligible: float = 1e-3,
    memory: int = 6,
    threads: int = 1,
) -> Outcome:
    """Improve the blocks in place. `samples` counts the residuals.

    It ends once steps gain less than `negligible` times what fitting the noise gains.
    """
    ends = np.cumsum([block.value.size for block in blocks.values()])

    def named(vector: Array) -> dict[str, Array]:
        parts = zip(blocks.items(), np.split(vector, ends[:-1]), strict=True)
        return {name: part.reshape(block.value.shape) for (name, block), part in parts}

    def evaluate(x: Array, gradient: Array) -> tuple[float, float]:
        gradient.fill(0)
        return objective(named(x), named(gradient))

    x = np.concatenate([block.value.ravel() for block in blocks.values()], dtype=dtype)
    planned = [_core.block(n, b.prior, b.copies, b.weight, b.ceiling) for n, b in blocks.items()]
    count, converged, squares, total, variance, weights = _core.minimise(
        evaluate, planned, x, samples, iterations, negligible, memory, threads
    )
    for name, value in named(x).items():
        blocks[name].value, blocks[name].weight = value, weights[name]
    return Outcome(count, converged, squares, total, variance)
