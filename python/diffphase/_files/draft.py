"""An output while it is written: hidden at first, and kept in sight once it is worth resuming."""

import fcntl
import json
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from .._atomic import (
    check_spares,
    move_into_place,
    remove,
    replacing,
    scratch_beside,
    shortened,
    sync,
)
from .record import check_version

PROGRESS_FORMAT = "diffphase-progress"
PROGRESS_VERSION = 1
_SECONDS_BETWEEN_NOTES = 10
_NOTED = {"done": int, "offset": int, "record": str, "tally": dict}


def unfinished_path(path: Path) -> Path:
    """Where the frames of an interrupted output are kept."""
    target = path.resolve()
    return target.with_name(f"{shortened(target.name, 200)}.unfinished")


def _notes_path(path: Path) -> Path:
    return Path(f"{unfinished_path(path)}.json")


def check_draft(path: Path, inputs: Sequence[Path]) -> None:
    """Refuses an output whose draft would take the place of an input."""
    check_spares([unfinished_path(path), _notes_path(path)], inputs)


def read_progress(path: Path) -> dict[str, Any] | None:
    """How far an interrupted output had come; None if there is none."""
    notes = _notes_path(path)
    if not (notes.is_file() and unfinished_path(path).exists()):
        return None
    try:
        progress = json.loads(notes.read_bytes())
        if progress["format"] != PROGRESS_FORMAT:
            raise ValueError("it is another program's")
        check_version(progress["version"], PROGRESS_VERSION)
        if not all(isinstance(progress.get(key), kind) for key, kind in _NOTED.items()):
            raise ValueError("it is incomplete")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"cannot resume from {notes}: {error}; delete it to start anew") from None
    return dict(progress)


def is_cut_short(path: Path, progress: dict[str, Any]) -> bool:
    """Whether the kept file is shorter than it was when the notes were taken."""
    kept = unfinished_path(path)
    return kept.is_file() and kept.stat().st_size < progress.get("size", 0)


class Draft:
    """The file at `place`, of which `done` frames are written from `offset` on.

    After `patience` seconds it is worth keeping, along with `describe(done)`.
    """

    def __init__(
        self,
        path: Path,
        describe: Callable[[int], dict[str, Any]] = lambda _: {},
        patience: float = math.inf,
    ) -> None:
        self.place, self.done, self.offset = scratch_beside(path), 0, 0
        self._path, self._describe, self._patience = path, describe, patience
        self._kept, self._next_note = unfinished_path(path), math.inf
        self._locks = ExitStack()

    def __enter__(self) -> "Draft":
        if self._kept.exists() and not self._lock(self._kept):
            raise ValueError(
                f"another job is writing {self._path}; stop it, or choose another name"
            )
        return self

    def __exit__(self, *_: object) -> None:
        """Keeps what is worth it. After `finish` or `discard` there is nothing."""
        with self._locks:
            try:
                if self.done and (self.is_kept or time.monotonic() >= self._next_note):
                    with suppress(OSError):  # On a full disk, the last notes stay.
                        self._take_note()
            finally:
                if not self.is_kept:
                    remove(self.place)

    @property
    def is_kept(self) -> bool:
        """Whether an interruption leaves something to resume."""
        return self.place == self._kept

    def take_over(self, progress: dict[str, Any]) -> None:
        """Goes on with an interrupted output."""
        self.place, self.done, self.offset = self._kept, progress["done"], progress["offset"]
        self._patience = _SECONDS_BETWEEN_NOTES

    def advance(self) -> None:
        """Counts a frame that was written."""
        self.done += 1
        if self._next_note == math.inf:
            self._next_note = time.monotonic() + self._patience
        if time.monotonic() >= self._next_note:
            self._take_note()

    def finish(self) -> None:
        """Gives the complete file its name."""
        move_into_place(self.place, self._path)
        self.discard()

    def discard(self) -> None:
        """Removes this draft, and an older one that no other job is at."""
        self.done = 0
        if self.is_kept or self._owns_kept():
            _notes_path(self._path).unlink(missing_ok=True)
            remove(self._kept)

    def _lock(self, path: Path) -> bool:
        handle = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        self._locks.callback(os.close, handle)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)  # Some file systems have no locks.
        return True

    def _owns_kept(self) -> bool:
        self._locks.close()
        return not self._kept.exists() or self._lock(self._kept)

    def _take_note(self) -> None:
        self._next_note = time.monotonic() + _SECONDS_BETWEEN_NOTES
        if not self.is_kept:
            if not self._owns_kept():
                return
            self._lock(self.place)
            _notes_path(self._path).unlink(missing_ok=True)
            remove(self._kept)
            self.place = self.place.rename(self._kept)
        sync(self.place)
        progress = {"format": PROGRESS_FORMAT, "version": PROGRESS_VERSION, "done": self.done}
        size = self.place.stat().st_size if self.place.is_file() else 0
        progress |= {"offset": self.offset, "size": size} | self._describe(self.done)
        with replacing(_notes_path(self._path)) as scratch:
            scratch.write_text(json.dumps(progress))
