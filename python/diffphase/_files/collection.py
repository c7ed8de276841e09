"""Several files as one stack, with few of them open at a time."""

import bisect
import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .limits import describe_shape
from .metadata import Metadata
from .names import Source
from .readers import open_file
from .stack import ReadOptions, Stack

_FILES_KEPT_OPEN = 16


def _open(source: Source, options: ReadOptions, resources: ExitStack) -> Stack:
    options = replace(options, dataset=source.dataset or options.dataset)
    return open_file(source.path, options, resources)


@contextmanager
def open_sources(sources: Sequence[Source], options: ReadOptions) -> Iterator[Stack]:
    """The images of all the files. A bad file among good ones fails only when it is read."""
    with ExitStack() as resources:
        if len(sources) == 1:
            yield _open(sources[0], options, resources)
        else:
            collection = _Collection(sources, options)
            resources.callback(collection.close)
            yield collection.survey()


class _Collection:
    def __init__(self, sources: Sequence[Source], options: ReadOptions) -> None:
        self._sources = sources
        self._options = options
        self._open_files: dict[int, tuple[Stack, ExitStack]] = {}
        self._shapes: list[tuple[int, ...]] = []
        self._starts: list[int] = []

    def close(self) -> None:
        while self._open_files:
            self._open_files.popitem()[1][1].close()

    def _file(self, number: int) -> Stack:
        if number not in self._open_files:
            # With one file a plane, reading goes round the files; otherwise it never comes back.
            if len(self._sources) > _FILES_KEPT_OPEN:
                self.close()
            with ExitStack() as resources:
                stack = _open(self._sources[number], self._options, resources)
                self._open_files[number] = stack, resources.pop_all()
        return self._open_files[number][0]

    def survey(self) -> Stack:
        """Reads every header."""
        with suppress(OSError, ValueError):
            files = self._file(0).metadata.files
            if all(os.path.realpath(source.path) in files for source in self._sources):
                return self._file(0)
        shapes: list[tuple[int, ...] | None] = []
        kinds: dict[tuple[int, ...], tuple[str, Metadata]] = {}
        dtypes: set[np.dtype[Any]] = set()
        pixel_sizes: set[tuple[float, float]] = set()
        positions: list[float] = []
        for number in range(len(self._sources)):
            try:
                stack = self._file(number)
            except (OSError, ValueError):
                shapes.append(None)
                continue
            shapes.append(stack.shape)
            kinds.setdefault(stack.shape, (stack.axes, stack.metadata))
            dtypes.add(stack.dtype)
            if stack.metadata.pixel_size:
                pixel_sizes.add(stack.metadata.pixel_size)
            if stack.count == 1:
                positions += stack.metadata.z or ()
        if not kinds:
            self._file(0)
        usual = Counter(shape for shape in shapes if shape).most_common(1)[0][0]
        axes, metadata = kinds[usual]
        if len(usual) == 2:
            metadata = replace(metadata, z=tuple(positions) or None)
        if pixel_sizes and not np.allclose(list(pixel_sizes), min(pixel_sizes), 1e-4, 0):
            note = "the files state different pixel sizes, so none is used"
            metadata = replace(metadata, pixel_size=None, notes=(*metadata.notes, note))

        # Cubes of several lengths are joined end to end, unless they are labelled as z stacks.
        def fits(shape: tuple[int, ...]) -> bool:
            return len(usual) <= 3 and len(shape) <= 3 and shape[-2:] == usual[-2:] and axes != "Z"

        self._shapes = [shape if shape and fits(shape) else usual for shape in shapes]
        counts = (math.prod(shape[:-2]) for shape in self._shapes)
        self._starts = list(itertools.accumulate(counts, initial=0))
        dtype = np.result_type(*dtypes)
        if len(set(self._shapes)) > 1:
            return Stack((self._starts[-1], *usual[-2:]), dtype, self._read, "Q", metadata)
        return Stack((len(shapes), *usual), dtype, self._read, "Q" + axes, metadata)

    def _read(self, index: int) -> Array:
        number = bisect.bisect_right(self._starts, index) - 1
        stack = self._file(number)
        if stack.shape != self._shapes[number]:
            raise ValueError(
                f"{self._sources[number]} is {describe_shape(stack.shape)}, but the other "
                f"images are {describe_shape(self._shapes[number])}"
            )
        return stack.read(index - self._starts[number])
