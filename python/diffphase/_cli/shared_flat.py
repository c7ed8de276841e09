"""`--flat shared`: one flat for all fields of view, from a fixed sample of them."""

import argparse
import math
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._files.limits import check_bytes, describe_shape
from .._files.names import find_sources
from .._images.shared_flat import shared_flat
from .console import Console
from .inputs import Inputs
from .planes import FocusSeries, find_planes

WORD = "shared"
_SAMPLED_FIELDS = 16

_Estimate = tuple[Array, dict[str, Any]]
"""The flat, and what the output records of it."""


@dataclass
class Siblings:
    """The inputs of a run with one output for each field, and their flat for each shape."""

    names: Sequence[str] = ()
    flats: dict[tuple[int, ...], _Estimate] = field(default_factory=dict)


class _Silent(Console):
    """A sampled field's own run tells of it."""

    def say(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        pass


def is_shared(options: argparse.Namespace, console: Console) -> bool:
    """Whether `--flat` is the word. As with a number, images of that name come first."""
    if WORD not in (options.flat or ()):
        return False
    with suppress(OSError, ValueError):
        find_sources(WORD)
        console.warn(
            f"--flat {WORD} reads the images in ./{WORD}, since they exist; write ./{WORD} to say "
            "so, or run in another folder for the flat that the fields share"
        )
        return False
    if len(options.flat) > 1 or options.flat_after:
        raise ValueError(f"--flat {WORD} comes from the images themselves; give no other flat")
    return True


def _first_stack(name: str, options: argparse.Namespace) -> Array:
    own, console = argparse.Namespace(**vars(options) | {"inputs": [name]}), _Silent()
    with Inputs(own, console).open() as stack:
        return find_planes(stack, own, console).read(0)


def _within(series: FocusSeries) -> dict[str, Callable[[], Array]]:
    """The first stack of each position; where none are named, of each step of unknown meaning."""
    axes, shape = series.batch_axes, series.batch_shape
    letter = "P" if "P" in axes else "Q"
    numbers = np.arange(math.prod(shape)).reshape(shape)
    firsts = numbers[tuple(slice(None) if axis == letter else 0 for axis in axes)]
    if series.images.metadata.angles:
        return {}
    return {f"frame {index}": partial(series.read, int(index)) for index in np.ravel(firsts)}


def _sample(
    fields: dict[str, Callable[[], Array]], shape: tuple[int, ...], console: Console
) -> list[Array]:
    """Fields from all over the plate, without those that cannot serve."""
    names, stacks = list(fields), []
    for place in np.linspace(0, len(names) - 1, min(len(names), _SAMPLED_FIELDS)):
        try:
            stack = fields[name := names[round(place)]]()
            if stack.shape != shape:
                raise ValueError(f"it is {describe_shape(stack.shape)}")
            if not (np.nansum(stack, axis=(1, 2), dtype=float) > 0).all():
                raise ValueError("it has a blank image")
            stacks.append(stack)
        except (OSError, ValueError) as error:
            console.remark(f"the shared flat leaves out {name}: {error}")
    return stacks


def flat_of_fields(
    options: argparse.Namespace, series: FocusSeries, dark: Array | None, console: Console
) -> _Estimate:
    """It depends on the inputs alone, and not on which of them are still to be solved."""
    siblings: Siblings = vars(options).get("siblings") or Siblings()
    shape = (len(series.z), *series.images.shape[-2:])
    if shape in siblings.flats:
        return siblings.flats[shape]
    fields: dict[str, Callable[[], Array]] = {
        name: partial(_first_stack, name, options) for name in siblings.names
    }
    fields = fields if len(fields) > 1 else _within(series)
    most = min(len(fields), _SAMPLED_FIELDS)
    check_bytes((most, *shape), series.images.dtype, int(options.max_size))
    stacks = _sample(fields, shape, console)
    if len(stacks) < 2:
        raise ValueError(
            f"--flat {WORD} needs at least two fields of view of one size, and times or angles of "
            "one field do not count; give all fields at once, or images of an empty field as --flat"
        )
    console.say(f"flat: what {len(stacks)} of the {len(fields)} fields share, for each plane")
    # The checksum tells --resume when other fields have changed this field's flat.
    checksum = 0
    for stack in stacks:
        checksum = zlib.crc32(np.ascontiguousarray(stack).data, checksum)
    facts = {"fields": len(stacks), "checksum": checksum}
    return siblings.flats.setdefault(shape, (shared_flat(stacks, dark=dark), facts))
