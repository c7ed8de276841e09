"""Several files as one stack, with few of them open at a time."""

import bisect
import functools
import itertools
import math
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from .._arrays import Array
from .course import are_apart, of_positions, settled
from .esrf import EdfScan
from .layout import select_channel
from .limits import describe_shape
from .metadata import combined
from .micro_manager import Acquisition, acquisition
from .missing import absent_as_nan
from .names import Source
from .readers import naming, open_file
from .stack import Beam, ReadOptions, Stack

_FILES_KEPT_OPEN = 16
_MOST_OPEN = 256


def _open(source: Source, options: ReadOptions, resources: ExitStack) -> Stack:
    options = replace(options, dataset=source.dataset or options.dataset)
    return open_file(source.path, options, resources)


@contextmanager
def open_sources(sources: Sequence[Source], options: ReadOptions) -> Iterator[Stack]:
    """The images of all the files. A bad file among good ones fails only when it is read."""
    with ExitStack() as resources:
        if len(sources) == 1:
            yield _open(sources[0], options, resources)
            return
        collection = _Collection(sources, options)
        resources.callback(collection.close)
        with naming(sources[0].path.parent):
            series = acquisition([source.path for source in sources], options.channel)
        stack = collection.survey() if series is None else collection.arranged(series)
        with naming(sources[0].path):
            stack = absent_as_nan(select_channel(stack, options.channel))
        yield settled(stack, is_one_file=False)


def distinct_sources(sources: Sequence[Source], options: ReadOptions) -> list[Source]:
    """Without the files that are read through another, as those of an OME set are."""
    collection = _Collection(sources, options)
    try:
        return [sources[number] for number in collection.headers()]
    finally:
        collection.close()


def _unread(*_: int) -> NoReturn:
    raise ValueError("the file is closed")


class _Collection:
    def __init__(self, sources: Sequence[Source], options: ReadOptions) -> None:
        self._sources = sources
        self._options = options
        self._open_files: dict[int, tuple[Stack, ExitStack]] = {}
        self._revisited: set[int] = set()

    def close(self) -> None:
        while self._open_files:
            self._open_files.popitem()[1][1].close()

    def _file(self, number: int) -> Stack:
        if number not in self._open_files:
            if len(self._sources) > _FILES_KEPT_OPEN:
                for other in set(self._open_files) - self._revisited:
                    self._open_files.pop(other)[1].close()
            with ExitStack() as resources:
                stack = _open(self._sources[number], self._options, resources)
                self._open_files[number] = stack, resources.pop_all()
        return self._open_files[number][0]

    def _read(self, number: int, shape: tuple[int, ...], index: int) -> Array:
        # With one movie a plane, reading goes round the files; otherwise it never comes back.
        if index and number not in self._open_files and len(self._revisited) < _MOST_OPEN:
            self._revisited.add(number)
        stack = self._file(number)
        if stack.shape != shape:
            raise ValueError(
                f"{self._sources[number]} is {describe_shape(stack.shape)}, but the other "
                f"images are {describe_shape(shape)}; for one output a file, give -o a folder"
            )
        return stack.read(index)

    def headers(self, numbers: Sequence[int] | None = None) -> dict[int, Stack | None]:
        """What each file holds, or None if it cannot be read. A set counts once."""
        found: dict[int, Stack | None] = {}
        owners: dict[tuple[str, str | None], int] = {}

        def is_part(number: int) -> bool:
            source = self._sources[number]
            place = os.path.realpath(source.path), source.dataset
            return bool(owners) and owners.get(place, number) != number

        for number in range(len(self._sources)) if numbers is None else numbers:
            if is_part(number):
                continue
            try:
                stack = self._file(number)
            except (OSError, ValueError):
                found[number] = None
                continue
            references = dict.fromkeys(stack.references, _unread)
            found[number] = replace(
                stack, read=_unread, references=references, flat_at=stack.flat_at and _unread
            )
            for path in stack.metadata.files:
                owners[path, self._sources[number].dataset] = number
        return {number: stack for number, stack in found.items() if not is_part(number)}

    def _usual(self, headers: dict[int, Stack | None]) -> tuple[Stack, list[Stack], np.dtype[Any]]:
        """The first file of the commonest shape, all that can be read, and a type for them."""
        if not (stacks := [stack for stack in headers.values() if stack]):
            self._file(next(iter(headers)))
        shape = Counter(stack.shape for stack in stacks).most_common(1)[0][0]
        dtype = np.result_type(*{stack.dtype for stack in stacks})
        return next(stack for stack in stacks if stack.shape == shape), stacks, dtype

    def arranged(self, series: Acquisition) -> Stack:
        """Micro-Manager's files, each in its place. The first stack's headers stand for all."""
        planes = series.shape[-1] if "Z" in series.axes else 1
        present = [number for number in series.files if number is not None]
        usual, stacks, dtype = self._usual(self.headers(present[: max(planes, 3)]))
        own = combined([stack.metadata for stack in stacks[:planes]], one_plane_each=True)
        z = (own.z if own.defocus(planes) else None) or series.metadata.z
        metadata = replace(series.metadata.doubting_ones().completed(own), z=z)
        metadata = replace(metadata, notes=tuple(dict.fromkeys(metadata.notes)))

        def read(index: int) -> Array:
            return self._read(series.files[index] or 0, usual.shape[-2:], 0)

        shape = (*series.shape, *usual.shape[-2:])
        absent = np.array([number is None for number in series.files])
        return Stack(shape, dtype, read, series.axes, metadata, absent=absent)

    def survey(self) -> Stack:
        """The files along a new first axis. Reads every header."""
        headers = self.headers()
        paths = {number: self._sources[number].path for number in headers}
        if not EdfScan.fits(paths, headers):
            return self._with_references(headers)[0]
        scan = EdfScan(paths, headers)
        return scan.described(*self._with_references(scan.without_repeats()))

    def _with_references(self, headers: dict[int, Stack | None]) -> tuple[Stack, Stack | None]:
        """The images without the files that are marked as darks or flats, and those flats."""
        roles = {number: stack.metadata.role if stack else "" for number, stack in headers.items()}
        if "" not in roles.values() or not any(roles.values()):
            return self._joined(headers), None
        marked = {
            role: self._joined({n: headers[n] for n in headers if roles[n] == role})
            for role in sorted(set(roles.values()))
        }
        stack = marked.pop("")
        count = sum(map(bool, roles.values()))
        note = (
            f"{count} of the files are marked as darks or flats, so they are not among the images"
        )
        notes = (
            *stack.metadata.notes,
            note,
            *(n for s in marked.values() for n in s.metadata.notes),
        )
        metadata = replace(stack.metadata, notes=tuple(dict.fromkeys(notes)))
        references = {role: part.mean for role, part in marked.items()}
        return replace(stack, references=references, metadata=metadata), marked.get("flat")

    def _joined(self, headers: dict[int, Stack | None]) -> Stack:
        numbers = list(headers)
        if len(numbers) == 1:
            only = self._file(numbers[0])
            return replace(
                only,
                read=lambda index: self._file(numbers[0]).read(index),
                flat_at=only.flat_at and (lambda index: self._flat_at(numbers[0], index)),
            )
        usual, stacks, dtype = self._usual(headers)
        one_plane_each = usual.count == 1 or (
            "Z" not in usual.axes and len(usual.metadata.z or ()) == 1
        )
        metadata = combined([stack.metadata for stack in stacks], one_plane_each)
        has_planes = one_plane_each and len(metadata.z or ()) == len(numbers)

        # Cubes of several lengths are joined end to end, unless they are labelled as z stacks.
        def fits(shape: tuple[int, ...]) -> bool:
            cubes = max(len(usual.shape), len(shape)) <= 3
            return cubes and shape[-2:] == usual.shape[-2:] and usual.axes != "Z" and not has_planes

        shapes = [s.shape if s and fits(s.shape) else usual.shape for s in headers.values()]
        starts = list(itertools.accumulate((math.prod(s[:-2]) for s in shapes), initial=0))

        def read(index: int) -> Array:
            entry = bisect.bisect_right(starts, index) - 1
            return self._read(numbers[entry], shapes[entry], index - starts[entry])

        def flat_at(index: int) -> Beam:
            entry = bisect.bisect_right(starts, index) - 1
            return self._flat_at(numbers[entry], index - starts[entry])

        parts = [stack.metadata for stack in stacks]
        if len(set(shapes)) > 1:
            shape, axes = (starts[-1], *usual.shape[-2:]), usual.axes or "Q"
            angles = tuple(angle for part in parts for angle in part.angles or ())
            metadata = replace(metadata, angles=angles if len(angles) == shape[0] else None)
        elif len(parts) == len(numbers) and are_apart(parts, usual.shape[-1]):
            shape, axes, has_planes = (len(shapes), *usual.shape), "P" + usual.axes, False
            metadata = of_positions(parts)
        else:
            shape, axes = (len(shapes), *usual.shape), ("Z" if has_planes else "Q") + usual.axes
        references = {
            role: self._reference(role, [n for n, s in headers.items() if s], has_planes)
            for role in usual.references
            if all(role in stack.references for stack in stacks)
        }
        follows_beam = all(stack.flat_at for stack in stacks)
        if references.keys() - {"valid"} and not has_planes:
            metadata = metadata.noting(
                "the files' darks and flats are averaged, though the command still follows each "
                "one's flats; for one output a scan, give -o a folder"
            )
        own_flats = flat_at if follows_beam else None
        return Stack(shape, dtype, read, axes, metadata, references, own_flats)

    def _flat_at(self, number: int, index: int) -> Beam:
        return (self._file(number).flat_at or _unread)(index)

    def _reference(self, role: str, numbers: list[int], each_plane: bool) -> Callable[[], Array]:
        def read() -> Array:
            images = (self._file(number).references[role]() for number in numbers)
            if role == "valid":
                return functools.reduce(np.logical_or, images)
            return np.stack(list(images)) if each_plane else np.asarray(sum(images)) / len(numbers)

        return read
