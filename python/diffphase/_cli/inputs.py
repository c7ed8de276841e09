"""The options and the reading that all commands with input images share."""

import argparse
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from .._arrays import Array
from .._files.collection import open_sources
from .._files.flats import mean_of
from .._files.limits import DEFAULT_MAX_BYTES, describe_shape
from .._files.names import Source, find_sources, undo_shell_order
from .._files.stack import ReadOptions, Stack
from .._quantities import BYTES
from . import parsing
from .console import Console
from .destinations import is_own_output


def add_input_arguments(parser: argparse.ArgumentParser, what: str, nargs: str = "+") -> None:
    parser.add_argument(
        "inputs", nargs=nargs, metavar="FILE", help=f"{what}: files, a folder or a quoted pattern"
    )
    add_reading_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add(
        "--dataset",
        metavar="NAME",
        help="the array to read where a file holds several (or FILE::NAME)",
    )
    add(
        "--channel",
        type=parsing.whole_number,
        metavar="N",
        help="the colour or channel to read, from 0",
    )
    add(
        "--colour",
        type=parsing.whole_number,
        metavar="N",
        help="0 red, 1 green or 2 blue, where each of several channels is in colour",
    )
    add("--planes-last", action="store_true", help="arrays are (rows, columns, planes)")
    add("--keep-order", action="store_true", help="never sort the listed files by their numbers")
    add(
        "--max-size",
        type=parsing.positive(BYTES),
        default=DEFAULT_MAX_BYTES,
        metavar="SIZE",
        help="the most to load at once (4GiB)",
    )


def reading_options(options: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        options.dataset, options.channel, options.planes_last, int(options.max_size), options.colour
    )


def named_files(options: argparse.Namespace) -> list[Path]:
    """The files that the options name, whether or not the command comes to read them."""
    paths = []
    for value in (getattr(options, name) for name in options.usage.files):
        for name in value if isinstance(value, list) else [value]:
            with suppress(OSError, ValueError):  # It may be a word, such as "auto".
                if isinstance(name, str | Path):
                    paths += [source.path for source in find_sources(name)]
    return paths


def _sources(names: Sequence[str], options: argparse.Namespace) -> list[Source]:
    """Without this command's earlier output, where a folder or a pattern has swept that up."""
    sources = []
    for name in names:
        found = find_sources(name)
        if len(found) > 1:
            found = [one for one in found if not is_own_output(one.path, options)] or found
        sources += found
    return sources


class Inputs:
    """The files that a command reads. `paths` lists those read so far."""

    def __init__(self, options: argparse.Namespace, console: Console, reorder: bool = True) -> None:
        self._console = console
        self.reading = reading_options(options)
        names = options.inputs
        if (
            reorder
            and not options.keep_order
            and (names := undo_shell_order(names)) != options.inputs
        ):
            console.warn(
                "the files were listed in alphabetical order and are taken in the order of their "
                "numbers; pass --keep-order to prevent that"
            )
        self.sources = _sources(names, options)
        self._named = named_files(options)
        self.paths: list[Path] = [source.path for source in self.sources]
        self._references: Mapping[str, Callable[[], Array]] = {}

    @property
    def protected(self) -> list[Path]:
        """What no output may overwrite."""
        return self.paths + self._named

    @property
    def watched(self) -> list[Path]:
        """What `--resume` watches: of a Zarr folder, only the field that is named."""
        names = {one.path: one.dataset or self.reading.dataset or "" for one in self.sources}
        parts = {path: path / name.strip("/") for path, name in names.items() if name}
        is_one = len(names) == len(self.sources)
        return [parts[p] if is_one and p in parts and parts[p].is_dir() else p for p in self.paths]

    @contextmanager
    def open_sources(self, sources: Sequence[Source], reading: ReadOptions) -> Iterator[Stack]:
        """Takes note of the files that are read through these, too."""
        with open_sources(sources, reading) as stack:
            self.paths += map(Path, sorted(stack.metadata.files))
            yield stack

    def tell(self, stack: Stack, sources: Sequence[Source]) -> None:
        """Prints what a further input says of missing values. Its scale is of no account."""
        for note in stack.metadata.notes:
            if re.search("missing|stopped|sum of", note):
                self._console.warn(f"{_listing(sources)}: {note}")

    @contextmanager
    def open(self) -> Iterator[Stack]:
        """The main input."""
        with self.open_sources(self.sources, self.reading) as stack:
            self._console.say(
                f"read {_listing(self.sources)}: {describe_shape(stack.shape)}, {stack.dtype.name}"
            )
            for note in stack.metadata.notes:
                self._console.warn(note)
            self._references = stack.references
            yield stack

    @contextmanager
    def open_further(self, names: Sequence[str], *, whole: bool = False) -> Iterator[Stack]:
        """Another input. It has the main one's channels and layout, unless it is taken `whole`."""
        sources = find_sources(names)
        self.paths += [source.path for source in sources]
        reading = replace(self.reading, dataset=None)
        with self.open_sources(
            sources, ReadOptions(max_bytes=reading.max_bytes) if whole else reading
        ) as stack:
            self.tell(stack, sources)
            yield stack

    def further(self, names: Sequence[str] | None, role: str, planes: int = 1) -> Array | None:
        """The mean of a further input, such as darks; but one image for each plane stays so.

        Without `names`, a scan gives its own.
        """
        if not names and role in self._references:
            self._console.say(f"{role}: the file's own (--{role} overrides it)")
            return self._references[role]()
        if not names:
            return None
        sources = find_sources(names)
        with self.open_further(names) as stack:
            if role in stack.references:
                self._console.say(f"{role}: those of the scan {_listing(sources)}")
                return stack.references[role]()
            if stack.count == planes > 1:
                self._console.say(f"{role}: {_listing(sources)}, one for each plane")
                return stack.load(self.reading.max_bytes).reshape(planes, *stack.shape[-2:])
            averaged = f", the mean of {stack.count} images" if stack.count > 1 else ""
            self._console.say(f"{role}: {_listing(sources)}{averaged}")
            return mean_of(stack.read, range(stack.count))

    def monitor_of(self, names: Sequence[str] | None) -> float | None:
        """The mean reading of the beam's monitor, where these files are a scan of flats."""
        if not names:
            return None
        with open_sources(find_sources(names), replace(self.reading, dataset=None)) as stack:
            readings = stack.metadata.monitor
        return sum(readings) / len(readings) if readings else None

    def dark_for(self, stack: Stack, names: Sequence[str] | None) -> Array | float:
        """What to subtract from each image of `stack`."""
        dark = self.further(names, "dark") if names else None
        if dark is not None and dark.shape != stack.shape[-2:]:
            raise ValueError(
                f"the dark is {describe_shape(dark.shape)}, but the frames are "
                f"{describe_shape(stack.shape[-2:])}"
            )
        return 0.0 if dark is None else dark


def _listing(sources: Sequence[Source]) -> str:
    if len(sources) <= 4:
        return ", ".join(map(str, sources))
    return f"{len(sources)} files ({sources[0]}, {sources[1]}, ..., {sources[-1]})"
