"""What is about to be written, and how its leading axes fit a format that has fewer."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from .metadata import Course
from .positions import Position
from .record import encode_record


@dataclass(frozen=True)
class ScanGeometry:
    """What a reconstruction needs besides the angles. Lengths are metres."""

    energy: float
    """In eV."""
    distance: float
    """From the object to the detector."""
    source_distance: float | None = None
    nexus: Mapping[str, tuple[Any, Mapping[str, Any]]] = field(default_factory=dict)
    """As in `Metadata`."""


@dataclass(frozen=True)
class Output:
    """Images of shape (..., ny, nx)."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    quantity: str
    unit: str
    pixel_size: tuple[float, float] | None = None
    """(dy, dx) in metres."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    """Their names, if each image is the one row of a table."""
    axes: str = ""
    """A letter for each leading axis, as `_axes` explains. Those left out are unknown."""
    course: Course = field(default_factory=Course)
    is_plate: bool = False
    """Whether the positions are a whole plate's, and not a field that was picked from one."""
    geometry: ScanGeometry | None = None
    channels: tuple[str, ...] = ()
    """Their names, if each frame has several images. They are the last leading axis, a C."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", self.axes.ljust(len(self.shape) - 2, "Q"))

    @property
    def count(self) -> int:
        """The number of images."""
        return math.prod(self.shape[:-2])

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """That of what is solved and written at once."""
        return self.shape[-3 if self.channels else -2 :]

    @property
    def frames(self) -> int:
        """The number of those."""
        return math.prod(self.shape[: -len(self.frame_shape)])

    def image_numbers(self, frame: int) -> range:
        depth = len(self.channels) or 1
        return range(frame * depth, (frame + 1) * depth)

    @property
    def record(self) -> str:
        scale = {"quantity": self.quantity, "unit": self.unit, "pixel_size": self.pixel_size}
        course = {name: value for name, value in asdict(self.course).items() if value}
        layout = {"shape": self.shape, "axes": self.axes}
        layout |= {"channels": self.channels} if self.channels else {}
        return encode_record(scale | layout | course | dict(self.parameters))

    @property
    def time_axes(self) -> list[int]:
        """Where nothing is known of the axes, the first is taken for time, as Fiji's users do."""
        axes = self.axes[:-1] if self.channels else self.axes
        if set(axes) == {"Q"}:
            return [0] if len(axes) == 2 else list(range(len(axes)))
        return [axis for axis, letter in enumerate(axes) if letter == "T"]

    @property
    def channel_axes(self) -> list[int]:
        return [len(self.axes) - 1] if self.channels else []

    @property
    def depth_axes(self) -> list[int]:
        """What is left for z, in a format that knows times, positions and channels."""
        return self.other_axes(*self.time_axes, *self.position_axes, *self.channel_axes)

    @property
    def position_axes(self) -> list[int]:
        """The axis of the fields of view, if there is one."""
        return [self.axes.index("P")] if "P" in self.axes and not self.course.angles else []

    def other_axes(self, *taken: int) -> list[int]:
        return [axis for axis in range(len(self.axes)) if axis not in taken]

    def size(self, axes: Sequence[int]) -> int:
        """The number of steps along some leading axes together."""
        return math.prod(self.shape[axis] for axis in axes)

    @property
    def fields(self) -> tuple[Position, ...]:
        """One for each step along `position_axes`, known or not."""
        count = self.size(self.position_axes)
        known = self.course.positions
        return known if len(known) == count else (Position(),) * count

    def transposed(self, order: Sequence[int]) -> tuple["Output", Callable[[int], int]]:
        """With the leading axes in this order, and the place there of each image here."""
        if list(order) == sorted(order):
            return self, lambda index: index
        leading = tuple(self.shape[axis] for axis in order)

        def place(index: int) -> int:
            steps = np.unravel_index(index, self.shape[:-2])
            return int(np.ravel_multi_index([steps[axis] for axis in order], leading))

        axes = "".join(self.axes[axis] for axis in order)
        return replace(self, shape=leading + self.shape[-2:], axes=axes), place


def time_first(output: Output) -> list[int]:
    """The order of the axes in a format that has one for time and one for all else."""
    return output.time_axes + output.other_axes(*output.time_axes)


def fields_first(output: Output) -> list[int]:
    """The order in a format that keeps each field of view as an image of its own."""
    taken = output.position_axes + output.time_axes
    return taken + output.other_axes(*taken)


def field_name(output: Output, number: int) -> str:
    """Such as `B3/0` for a well's field, or else the name that the user gave the position."""
    position, plate = output.fields[number], output.course.plate
    if plate and position.well:
        well = plate.rows[position.well[0]] + plate.columns[position.well[1]]
        return f"{well}/{position.field}" if position.field else well
    return position.name or f"position {number}"
