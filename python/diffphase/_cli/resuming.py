"""What `--resume` needs besides the frames: that the job is the same, and how it had gone."""

import base64
import hashlib
import io
import json
import os
import warnings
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
from .._files.metadata import COURSE
from .._files.names import Source
from .._files.output import Output
from .._files.readers.npy import record_path
from .._files.stack import ReadOptions
from .._files.tables import table_record
from .._files.zarr_writer import stored_record
from .._series.stream import Failure, Job, Outcome
from .tally import Tally

# These leave the result as it is, or follow from the rest. The digests stand for the inputs,
# however those were named.
_FREE = {"inputs", "shape", "axes", *COURSE}
_DIGESTS = ("input_state", "input_count", "input_sample")
_SAMPLED_BYTES = 2**22
_SAMPLED_FILES = 256
_PIECE_BYTES = 2**12


def _files(paths: Iterable[Path]) -> Iterator[Path]:
    for path in paths:
        yield from sorted(path.rglob("*")) if path.is_dir() else [path]


def input_sample(paths: Iterable[Path]) -> str:
    """A digest of pieces from all over the files, since an archive gives its files one time."""
    files = list(_files(dict.fromkeys(paths)))
    files = files[:: len(files) // _SAMPLED_FILES + 1]
    pieces = _SAMPLED_BYTES // _PIECE_BYTES // max(len(files), 1)
    digest = hashlib.sha256()
    # The record beside an NPY file states its unit and scale.
    for file in filter(Path.is_file, (*files, *map(record_path, files))):
        with suppress(OSError), file.open("rb", buffering=0) as stream:
            size = stream.seek(0, os.SEEK_END)
            for place in range(0, size, max(size // pieces, _PIECE_BYTES)):
                digest.update(os.pread(stream.fileno(), _PIECE_BYTES, place))
    return digest.hexdigest()[:16]


def input_state(paths: Iterable[Path]) -> str:
    """A digest of the files' names, sizes and times of change."""
    digest = hashlib.sha256()
    for file in _files(paths):
        with suppress(OSError):
            status = file.stat()
            digest.update(os.fsencode(f"{file.name}/{status.st_size}/{status.st_mtime_ns}/"))
    return digest.hexdigest()[:16]


def _changed(old: dict[str, Any], new: dict[str, Any], keys: Iterable[str]) -> Iterator[str]:
    for key in sorted(keys):
        before, now = old.get(key), new.get(key)
        is_new_and_off = key not in old and not now
        if json.dumps(before) != json.dumps(now) and not is_new_and_off:
            values = f" (from {before} to {now})"
            option = key.replace("_", " ") + values * (len(values) < 100)
            yield "the input files" if key in _DIGESTS else option


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """What makes two records those of different jobs. An older one may state less."""
    before, now = old.get("parameters") or {}, new.get("parameters") or {}
    return [
        *_changed(old, new, (old.keys() & new.keys()) - _FREE - {"parameters"}),
        *_changed(before, now, {*before, *now} - {"threads", "max_size"}),
    ]


def _record_of_whole(path: Path, output: Output) -> dict[str, Any]:
    if output.columns:
        return table_record(path, output)
    if path.is_dir():
        return stored_record(path)
    last = len(output.channels) - 1 if output.channels else None
    with open_sources([Source(path)], ReadOptions(channel=last)) as stack:
        stack.read(stack.count - 1)
        # Some formats have no name for the channels, and give them all.
        return dict(stack.metadata.record) if stack.count in (output.frames, output.count) else {}


def is_complete(path: Path, output: Output, left_open: Iterable[str]) -> bool:
    """Whether this very job has written `path`, with any values for the options `left_open`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            record = _record_of_whole(path, output)
    except (OSError, ValueError, EOFError):
        return False
    wanted, taken = json.loads(output.record), record.get("parameters", {})
    wanted["parameters"] |= {name: taken.get(name) for name in left_open}
    return "input_state" in record and not _differences(record, wanted)


def _checksum(read: Callable[[int], Array]) -> int | None:
    try:
        return zlib.crc32(np.ascontiguousarray(read(0)).data)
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

    def check(self, state: dict[str, Any], record: str, path: Path) -> None:
        """Refuses the state of another job."""
        changes = dict.fromkeys(_differences(json.loads(state["record"]), json.loads(record)))
        if changes or state.get("checksum") != self._checksum:
            raise ValueError(
                f"cannot resume {unfinished_path(path).name}, since these have changed: "
                f"{', '.join(changes) or 'the input files'}; leave out --resume to start anew"
            )

    def restore(self, state: dict[str, Any]) -> None:
        """Takes up what `describe` gave."""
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
