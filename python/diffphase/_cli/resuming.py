"""What `--resume` needs besides the frames: that the job is the same, and how it had gone."""

import base64
import hashlib
import io
import json
import os
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays import Array
from .._files.collection import open_sources
from .._files.draft import unfinished_path
from .._files.names import Source
from .._files.stack import ReadOptions
from .._series.stream import Failure, Job, Outcome
from .tally import Tally

# These leave the result as it is. `input_state` stands for the inputs, however they were named.
_FREE = {"threads", "max_size", "inputs", "result", "first_result"}


def input_state(paths: Iterable[Path]) -> str:
    """A digest of the files' names, sizes and times of change."""
    digest = hashlib.sha256()
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            with suppress(OSError):
                status = file.stat()
                digest.update(os.fsencode(f"{file.name}/{status.st_size}/{status.st_mtime_ns}/"))
    return digest.hexdigest()[:16]


def _differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for key in sorted({*old, *new} - _FREE):
        before, now = old.get(key), new.get(key)
        if key == "parameters":
            yield from _differences(before or {}, now or {})
        elif json.dumps(before) != json.dumps(now):
            if key in ("input_state", "input_count"):
                yield "the input files"
            else:
                values = f" (from {before} to {now})"
                yield key.replace("_", " ") + values * (len(values) < 100)


def is_complete(path: Path, record: str) -> bool:
    """Whether this very job has already written `path`."""
    try:
        with open_sources([Source(path)], ReadOptions()) as stack:
            return not any(_differences(dict(stack.metadata.record), json.loads(record)))
    except (OSError, ValueError):
        return False


def _checksum(read: Callable[[int], Array]) -> int | None:
    try:
        return zlib.crc32(read(0).tobytes())
    except (OSError, ValueError):
        return None


class Journal:
    """Follows a series, so that another process can take it up at any frame."""

    def __init__(self, read: Callable[[int], Array] | None, job: Job, tally: Tally) -> None:
        self.record = ""
        self._checksum = read and _checksum(read)
        self._follow = getattr(job, "follow", None)
        self._tally = tally
        # The newest may have been solved but not yet written.
        self._latest: deque[tuple[int, Outcome]] = deque(maxlen=2)

    def watch(
        self, outcomes: Iterable[Outcome | Failure], first: int
    ) -> Iterator[Outcome | Failure]:
        """Passes the outcomes on."""
        for index, outcome in enumerate(outcomes, first):
            if self._follow and isinstance(outcome, Outcome):
                self._latest.append((index, outcome))
            yield outcome

    def describe(self, done: int) -> dict[str, Any]:
        """The state after `done` frames, for JSON."""
        state: dict[str, Any] = {"record": self.record, "checksum": self._checksum}
        state["tally"] = self._tally.state()
        for index, outcome in self._latest:
            if index < done:  # In full, since the output may hold fewer digits.
                np.save(buffer := io.BytesIO(), outcome.image)
                state["last"] = [index, outcome.facts, base64.b64encode(buffer.getvalue()).decode()]
        return state

    def restore(self, state: dict[str, Any], record: str, path: Path) -> None:
        """Takes up a state, unless it is that of another job."""
        changes = dict.fromkeys(_differences(json.loads(state["record"]), json.loads(record)))
        if changes or state["checksum"] != self._checksum:
            raise ValueError(
                f"cannot resume {unfinished_path(path).name}, since these have changed: "
                f"{', '.join(changes) or 'the input files'}; leave out --resume to start anew"
            )
        self.record = state["record"]
        self._tally.restore(state["tally"])
        if "last" in state:
            index, facts, image = state["last"]
            values = np.load(io.BytesIO(base64.b64decode(image)), allow_pickle=False)
            self._latest.append((index, Outcome(values, facts=facts)))

    def catch_up(self) -> None:
        """Tells a job that starts each frame from the last which that was."""
        if self._follow and self._latest:
            self._follow(self._latest[-1][1])
