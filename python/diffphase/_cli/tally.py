"""The report on a series: which frames failed, and which gave cause for doubt."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._files.writers import Output
from .._quantities import format_lengths
from .._series.stream import Failure, Outcome
from .console import Console

_EXPLAINED_FAILURES = 20
_LISTED_FAILURES = 1000
_LISTED_DOUBTS = 20


@dataclass
class _Frames:
    """A count of frames, with the numbers of only the first, so that memory stays bounded."""

    most_listed: int
    count: int = 0
    numbers: list[int] = field(default_factory=list)
    last: int = -1

    def add(self, index: int) -> None:
        if index <= self.last:  # Solved again after an interruption.
            return
        self.count, self.last = self.count + 1, index
        if self.count <= self.most_listed:
            self.numbers.append(index)

    def __str__(self) -> str:
        return ", ".join(map(str, self.numbers)) + ", ..." * (self.count > self.most_listed)


def _findings(facts: dict[str, Any]) -> Iterator[str]:
    if facts.get("focus"):
        yield f"phase at z = {format_lengths(facts['focus'])}"
    if facts.get("regularization"):
        yield f"regularization {format_lengths(facts['regularization'])}"
    if facts.get("shifts"):
        yield f"planes moved by up to {np.abs(facts['shifts']).max():.2f} pixels"


class Tally:
    """Reports on outcomes as they pass, and keeps the first good one."""

    def __init__(self, count: int, console: Console) -> None:
        self.first: tuple[int, Outcome] | None = None
        self._count = count
        self._console = console
        self._failed = _Frames(_LISTED_FAILURES)
        self._doubted: dict[str, _Frames] = defaultdict(lambda: _Frames(_LISTED_DOUBTS))

    @property
    def all_failed(self) -> bool:
        return self._failed.count == self._count

    def state(self) -> dict[str, Any]:
        """What `restore` needs, for JSON."""
        return {
            "first": self.first and [self.first[0], self.first[1].facts],
            "failed": asdict(self._failed),
            "doubted": {doubt: asdict(frames) for doubt, frames in self._doubted.items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Goes on from an interrupted series. Its first outcome comes back without the image."""
        if state["first"]:
            self.first = state["first"][0], Outcome(np.empty(0), facts=state["first"][1])
        self._failed = _Frames(**state["failed"])
        self._doubted.update(
            {doubt: _Frames(**frames) for doubt, frames in state["doubted"].items()}
        )

    def images(
        self, outcomes: Iterator[Outcome | Failure], output: Output, first: int = 0
    ) -> Iterator[Array]:
        """Each outcome's image, or NaN for a failure. Raises if every frame fails."""
        first_reason = ""
        for index, outcome in enumerate(outcomes, first):
            if isinstance(outcome, Outcome):
                self._succeeded(index, outcome)
                yield outcome.image
                continue
            first_reason = first_reason or outcome.reason
            self._failed.add(index)
            if self.all_failed:
                lead = f"all {self._count} frames failed: " if self._count > 1 else ""
                raise ValueError(lead + first_reason)
            if self._failed.count <= _EXPLAINED_FAILURES:
                self._console.warn(f"frame {index} is left as NaN: {outcome.reason}")
            yield np.full(output.shape[-2:], np.nan, output.dtype)

    def _succeeded(self, index: int, outcome: Outcome) -> None:
        self.first = self.first or (index, outcome)
        for doubt in outcome.warnings:
            # The same doubt comes with other figures, and other likely causes, for each frame.
            frames = self._doubted[" ".join(re.sub(r"[-+]?\d[-+.e\d]*", "N", doubt).split()[:8])]
            frames.add(index)
            if self._count == 1:
                self._console.warn(doubt)
            elif frames.count == 1:
                self._console.warn(f"frame {index}: {doubt}")

    def summarise(self) -> None:
        """Prints the method, and the frames that were doubted or lost."""
        if facts := self.first and self.first[1].facts:
            text = f"method {facts['method']}"
            if self._count == 1 and facts["iterations"]:
                state = "converged" if facts["converged"] else "NOT converged"
                text += f": {state} after {facts['iterations']} iterations"
            self._console.say("; ".join([text, *(_findings(facts) if self._count == 1 else ())]))
        for doubt, frames in self._doubted.items():
            if frames.count > 1:
                self._console.warn(
                    f'"{doubt} ..." holds for {frames.count} of {self._count} frames: {frames}'
                )
        if self._failed.count:
            self._console.warn(
                f"{self._failed.count} of {self._count} frames are NaN (counted from 0): "
                f"{self._failed}"
            )
