"""The report on a series: which frames failed, and which came with warnings."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import code_of
from .._files.output import Output, field_name
from .._quantities import format_lengths
from .._series.stream import Failure, Outcome
from .console import Console

_EXPLAINED_FAILURES = 20
_LISTED_FAILURES = 1000
_LISTED_FRAMES = 20
_WORDINGS_SHOWN = 10  # of one code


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


def _wording(warning: str) -> str:
    """The same cause comes with other figures for each frame."""
    return re.sub(r"[-+]?\d(?:[-+.e\d]*\d)?", "N", warning)


class Tally:
    """Reports on outcomes as they pass, and keeps the first good one."""

    def __init__(self, output: Output, console: Console) -> None:
        self.first: tuple[int, Outcome] | None = None
        self.blank = np.broadcast_to(output.dtype.type(np.nan), output.frame_shape)
        """What stands for a frame that failed."""
        self._output, self._count = output, output.frames
        self._console = console
        self._failed = _Frames(_LISTED_FAILURES)
        self._warned: dict[str, _Frames] = defaultdict(lambda: _Frames(_LISTED_FRAMES))
        self._methods: dict[str, _Frames] = defaultdict(lambda: _Frames(_LISTED_FRAMES))
        self._shown: dict[str, set[str]] = defaultdict(set)

    @property
    def all_failed(self) -> bool:
        return self._failed.count == self._count

    @property
    def _stored(self) -> dict[str, dict[str, _Frames]]:
        return {"doubted": self._warned, "methods": self._methods}  # As the notes name them.

    def state(self) -> dict[str, Any]:
        """What `restore` needs, for JSON."""
        groups = {
            name: {key: asdict(frames) for key, frames in group.items()}
            for name, group in self._stored.items()
        }
        first = self.first and [self.first[0], self.first[1].facts]
        return {"first": first, "failed": asdict(self._failed), **groups}

    def restore(self, state: dict[str, Any]) -> None:
        """Goes on from an interrupted series. Its first outcome comes back without the image."""
        if state["first"]:
            self.first = state["first"][0], Outcome(np.empty(0), facts=state["first"][1])
        self._failed = _Frames(**state["failed"])
        for name, group in self._stored.items():
            group.update({key: _Frames(**frames) for key, frames in state.get(name, {}).items()})

    def images(self, outcomes: Iterator[Outcome | Failure], first: int = 0) -> Iterator[Array]:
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
                self._console.warn(f"{self._name(index)} is left as NaN: {outcome.reason}")
            yield self.blank

    def _name(self, index: int) -> str:
        """A frame's number in the input's order and, among several fields, where it belongs."""
        output = self._output
        if not output.position_axes:
            return f"frame {index}"
        steps = np.unravel_index(index, output.shape[: -len(output.frame_shape)])
        places = [field_name(output, int(steps[output.position_axes[0]]))]
        places += [f"time {steps[axis]}" for axis in output.time_axes]
        return f"frame {index} ({', '.join(places)})"

    def _succeeded(self, index: int, outcome: Outcome) -> None:
        self.first = self.first or (index, outcome)
        if method := outcome.facts.get("method"):
            self._methods[method].add(index)
        for warning in outcome.warnings:
            code, wording = code_of(warning), _wording(warning)
            key = wording if code == "uncoded" else code
            self._warned[key].add(index)
            # One code may have several causes, and each is told once.
            shown = self._shown[key]
            if self._count == 1:
                self._console.warn(warning)
            elif wording not in shown and len(shown) < _WORDINGS_SHOWN:
                shown.add(wording)
                label = f" [{code}]" if key == code else ""
                self._console.warn(f"{self._name(index)}: {warning}{label}")

    def summarise(self) -> None:
        """Prints the methods, and the frames that came with warnings or were lost."""
        if len(self._methods) > 1:
            for method, frames in self._methods.items():
                self._console.say(f"method {method} for {self._share(frames)}")
            self._console.say("--method sets one for all")
        elif facts := self.first and self.first[1].facts:
            text = f"method {facts['method']}"
            if self._count == 1 and facts["iterations"]:
                state = "converged" if facts["converged"] else "NOT converged"
                text += f": {state} after {facts['iterations']} iterations"
            self._console.say("; ".join([text, *(_findings(facts) if self._count == 1 else ())]))
        for key, frames in self._warned.items():
            if frames.count > 1 or (self._count > 1 and key not in self._shown):
                words = key.split()
                name = " ".join(words[:8]) + " ..." * (len(words) > 8)
                self._console.warn(f'"{name}" holds for {self._share(frames)}')
        if self._failed.count:
            self._console.warn(
                f"{self._failed.count} of {self._count} frames are NaN (counted from 0): "
                f"{self._failed}"
            )

    def _share(self, frames: _Frames) -> str:
        return f"{frames.count} of {self._count} frames: {frames}"
