"""What the user reads: notes on standard output, warnings and errors on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from .._errors import PhaseWarning
from .wording import in_flags


def _write(text: str, stream: TextIO) -> None:
    # A file's name may hold line ends, escape codes or letters that the terminal cannot show.
    line = "".join(char if char.isprintable() else " " for char in text)
    encoding = stream.encoding or "utf-8"
    line = line.encode(encoding, "backslashreplace").decode(encoding)
    if "tqdm" in sys.modules:  # Keeps a progress bar whole.
        sys.modules["tqdm"].tqdm.write(line, file=stream)
    else:
        print(line, file=stream)
    stream.flush()


class Console:
    """The messages of one command."""

    def __init__(self) -> None:
        self.quiet = False
        self.warnings: list[str] = []
        self.kept = ""
        """What an interruption leaves to resume."""
        self.flags: dict[str, list[str]] = {}
        """The command's, by the keywords that they stand for in Python's messages."""
        self._subject = ""

    def say(self, text: str) -> None:
        if not self.quiet:
            _write(text, sys.stdout)

    def warn(self, text: str) -> None:
        """Prints a warning about the result, once."""
        if (text := in_flags(text, self.flags)) not in self.warnings:
            self.warnings.append(text)
            self.remark(text)

    def remark(self, text: str) -> None:
        """Prints a warning about this run, which is none about its result."""
        _write(f"diffphase: warning: {self._subject}{text}", sys.stderr)

    def error(self, text: str) -> None:
        with suppress(OSError):  # The terminal may be gone.
            _write(f"diffphase: error: {in_flags(text, self.flags)}", sys.stderr)

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        """Gives one of several fields its own warnings."""
        self.warnings, self._subject = [], f"{name}: "
        try:
            yield
        finally:
            self._subject = ""

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        """Prints Python's warnings as ours, without their source lines."""

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            self.warn(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", PhaseWarning)
            warnings.showwarning = show
            yield
