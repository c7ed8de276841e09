"""Keeps a stack's positions and times in step with its axes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .limits import describe_shape
from .metadata import Metadata, above_zero, combined
from .positions import Position, on_a_plate
from .stack import Stack

_CHOICE = re.compile(r"(?:(.*)/)?position=(\d+)")


def split_position(dataset: str | None) -> tuple[str | None, int | None]:
    """The array and the number in `NAME/position=2` or `position=2`."""
    match = _CHOICE.fullmatch(dataset or "")
    return (match[1], int(match[2])) if match else (dataset, None)


def at_position(stack: Stack, number: int) -> Stack:
    """One step of the first axis P."""
    count = stack.size_along("P")
    if number >= count:
        raise ValueError(f"it has no position {number}: its positions are 0 to {count - 1}")
    if "P" not in stack.axes:
        return stack
    positions, angles = stack.metadata.positions, stack.metadata.angles
    metadata = replace(
        stack.metadata,
        positions=positions[number : number + 1],
        angles=angles and angles[number : number + 1],
    )
    return replace(stack.at(stack.axes.index("P"), number), metadata=metadata)


def settled(stack: Stack, dataset: str | None = None, is_one_file: bool = True) -> Stack:
    """With only such positions and times as fit the axes, and a name that reads each position."""
    metadata = stack.metadata
    letters = metadata.record.get("axes")
    if isinstance(letters, str) and len(letters) > len(stack.axes):
        letters = letters.removesuffix("C")  # One channel was chosen.
    if is_one_file and isinstance(letters, str) and len(letters) == len(stack.axes):
        letters = re.sub("[^TP]", "Q", letters)
        if sorted(letters) != sorted(stack.axes):  # The format had no name for one of them.
            stack = replace(stack, axes=letters)
    positions = metadata.positions
    if len(positions) not in (1, stack.size_along("P")) or positions == (Position(),):
        positions = ()
    if len(positions) > 1 and is_one_file:
        prefix = f"{dataset}/" if dataset else ""
        positions = tuple(
            replace(each, dataset=each.dataset or f"{prefix}position={number}")
            for number, each in enumerate(positions)
        )
    interval, times, steps = metadata.frame_interval, None, np.diff(metadata.times or ())
    if len(steps) == stack.size_along("T") - 1 > 0 and (steps > 0).all():
        times = tuple(np.round(np.cumsum([0, *steps]), 9).tolist())
        interval = above_zero(interval) or round(float(np.median(steps)), 9)
    interval = above_zero(interval) if "T" in stack.axes else None
    metadata = replace(metadata, positions=positions, frame_interval=interval, times=times)
    return replace(stack, metadata=metadata)


def are_apart(parts: Sequence[Metadata], width: int) -> bool:
    """Whether each shows another field of view, and not one field again as the stage settles."""
    if any(len(part.positions) != 1 for part in parts):
        return False
    if any(
        p.well is None and p.stage[1:] == (None, None) for part in parts for p in part.positions
    ):
        return False
    reach = width * (parts[0].pixel_size or (1e-6,))[-1] / 4

    def place(position: Position) -> object:
        if position.well is not None:
            return position.well, position.field
        return tuple(None if at is None else round(at / reach) for at in position.stage[1:])

    return len({place(part.positions[0]) for part in parts}) == len(parts) > 1


def of_positions(parts: Sequence[Metadata]) -> Metadata:
    """What several fields of view say together."""
    metadata = combined(parts, one_plane_each=False)
    positions = tuple((*part.positions, Position())[0] for part in parts)
    positions, plate = (positions, metadata.plate) if metadata.plate else on_a_plate(positions)
    return replace(
        metadata,
        positions=positions,
        plate=plate,
        frame_interval=parts[0].frame_interval,
        times=parts[0].times,
    )


def side_by_side(fields: Sequence[Stack]) -> Stack:
    """Fields of view along a new first axis. One of an odd shape fails only when it is read."""
    shape = Counter(field.shape for field in fields).most_common(1)[0][0]
    usual = next(field for field in fields if field.shape == shape)
    dtype = np.result_type(*{field.dtype for field in fields})
    metadata = of_positions([field.metadata for field in fields])

    def read(index: int) -> Array:
        number, inner = divmod(index, usual.count)
        if fields[number].shape != shape:
            raise ValueError(
                f"its field {metadata.positions[number].dataset} is "
                f"{describe_shape(fields[number].shape)}, but the others are "
                f"{describe_shape(shape)}; choose one with --dataset, or give -o a folder"
            )
        return fields[number].read(inner).astype(dtype, copy=False)

    return Stack((len(fields), *shape), dtype, read, "P" + usual.axes, metadata)
