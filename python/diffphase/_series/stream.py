"""Solves a series frame by frame, and keeps a bad frame from spoiling the others."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array


@dataclass(frozen=True)
class Outcome:
    """What came of one frame."""

    image: Array
    warnings: tuple[str, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)
    """Method, iterations and the like."""
    mask: NDArray[np.bool_] | None = None


@dataclass(frozen=True)
class Failure:
    """Why a frame could not be read or solved."""

    reason: str


Job = Callable[[int, Array], Outcome]
"""Takes a frame's number and the frame."""


def read_frames(
    read: Callable[[int], Array], count: int, first: int = 0
) -> Iterator[Array | Failure]:
    """Frames `first` to `count - 1`, each read when it is asked for."""
    for index in range(first, count):
        try:
            yield read(index)
        except (OSError, ValueError) as error:
            yield Failure(str(error))


def solve_frames(
    job: Job, frames: Iterable[Array | Failure], first: int = 0
) -> Iterator[Outcome | Failure]:
    """What `job` makes of each frame, in order."""
    for index, frame in enumerate(frames, first):
        try:
            yield frame if isinstance(frame, Failure) else job(index, frame)
        except ValueError as error:
            yield Failure(str(error))
