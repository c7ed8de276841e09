"""Runs a command once for each field of view, where the output is a folder or has a `{name}`."""

import argparse
import glob
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._atomic import check_spares
from .._files.collection import distinct_sources, open_sources
from .._files.metadata import Metadata
from .._files.micro_manager import is_named_so
from .._files.names import find_sources, images_in, natural_order
from .._files.positions import Position
from .console import Console
from .destinations import field_destinations, is_folder, is_own_output
from .inputs import named_files, reading_options
from .parsing import UsageError
from .shared_flat import Siblings

_ENDINGS = re.compile(r"(\.ome)?\.\w+(\.(gz|fz|bz2|xz|zip))?$", re.IGNORECASE)


class _Field(NamedTuple):
    """A file or a folder, or one of the positions in a file."""

    file: str
    dataset: str = ""
    label: str = ""

    def __str__(self) -> str:
        return f"{self.file}::{self.dataset}" if self.dataset else self.file

    def names(self) -> list[str]:
        """For its output, from the shortest to the surest."""
        path = Path(os.path.abspath(self.file.replace("::", "_")))
        short = path.name if is_folder(self.file) else _ENDINGS.sub("", path.name)
        names = [short, path.name.replace(".", "_"), "_".join(path.parts[1:]).replace(".", "_")]
        return [f"{name}_{self.label}" if self.label else name for name in names]


def _files(name: str, options: argparse.Namespace) -> list[str]:
    """Each file is a field, and so is each folder that holds one file a plane."""

    def others(paths: list[str]) -> list[str]:
        return [path for path in paths if not is_own_output(Path(path), options)]

    if not is_folder(name):
        found = [] if os.path.exists(name) else natural_order(others(glob.glob(name)))
        if found and all(map(is_folder, found)):
            return [
                folder for folder in found if others(images_in(folder)) or not images_in(folder)
            ]
    elif len(options.inputs) > 1:
        return [name] if others(images_in(name)) or not images_in(name) else []
    elif not (images := others(images_in(name))):
        inner = glob.glob(os.path.join(glob.escape(name), "*", ""))
        if folders := [os.path.dirname(folder) for folder in inner if others(images_in(folder))]:
            return natural_order(folders)
    elif all(is_named_so(Path(image)) for image in images):
        return [name]
    return others(list(map(str, find_sources(name))))


def _labels(metadata: Metadata) -> list[str]:
    """The wells with their fields, or the positions' names, or else their numbers."""

    def label(position: Position) -> str:
        name, plate = position.name, metadata.plate
        if plate and position.well:
            name = (
                f"{plate.rows[position.well[0]]}{plate.columns[position.well[1]]}_{position.field}"
            )
        return re.sub(r"[^\w+-]+", "_", name).strip("_")[:60]

    labels = list(map(label, metadata.positions))
    distinct = all(labels) and len({text.casefold() for text in labels}) == len(labels)
    return labels if distinct else list(map(str, range(len(labels))))


def _fields(files: list[str], options: argparse.Namespace, read: list[Path]) -> Iterator[_Field]:
    """Each file's positions. `read` gets every file that is read; a set of them counts once."""
    reading = reading_options(options)
    sources = {file: find_sources(file) for file in files}
    read += [source.path for listed in sources.values() for source in listed]
    single = [listed[0] for file, listed in sources.items() if not is_folder(file)]
    parts = set(single) - set(distinct_sources(single, reading))
    for file, listed in sources.items():
        if not is_folder(file) and listed[0] in parts:
            continue
        metadata = Metadata()
        if len(listed) == 1:  # A bad file fails in its turn, and stops no other.
            with suppress(OSError, ValueError), open_sources(listed, reading) as stack:
                metadata = stack.metadata
        read += map(Path, metadata.files)
        datasets = [position.dataset for position in metadata.positions]
        # A name such as `plate.zarr::A/1/0` has chosen already.
        is_chosen = len(datasets) == 1 and (
            listed[0].dataset or options.dataset or not metadata.plate
        )
        if is_chosen or not datasets or not all(datasets):
            yield _Field(file)
            continue
        for dataset, label in zip(datasets, _labels(metadata), strict=True):
            yield _Field(str(listed[0].path), dataset, label)


def _named(fields: list[_Field]) -> dict[str, _Field]:
    """By the shortest kind of name that tells them apart."""
    if not fields:
        raise ValueError("the files are this command's own outputs; give it the images")
    for choice in zip(*(field.names() for field in fields), strict=True):
        if max(Counter(name.casefold() for name in choice).values()) == 1:
            return dict(zip(choice, fields, strict=True))
    raise ValueError("two of the fields have the same name; rename one")


def run_fields(options: argparse.Namespace, console: Console) -> None:
    """Runs the command on each field. One that fails does not stop the others."""
    files = [file for name in options.inputs for file in _files(os.path.expanduser(name), options)]
    inputs, failed = named_files(options), []
    fields = _named(list(_fields(list(dict.fromkeys(files)), options, inputs)))
    destinations = {name: field_destinations(options, name) for name in fields}
    check_spares([path for own in destinations.values() for path in own.values() if path], inputs)
    siblings = Siblings(list(map(str, fields.values())))
    for name, field in fields.items():
        own = destinations[name]
        try:
            for path in filter(None, own.values()):
                path.parent.mkdir(parents=True, exist_ok=True)
            with console.about(name):
                changed = {"inputs": [str(field)], "siblings": siblings, **own}
                options.run(argparse.Namespace(**vars(options) | changed), console)
        except (ValueError, OSError, MemoryError, UsageError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            console.error(f"{name}: {error}")
            failed.append(name)
    if failed:
        raise ValueError(f"{len(failed)} of {len(fields)} fields failed: {', '.join(failed[:100])}")
