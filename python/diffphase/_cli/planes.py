"""Works out which images make a through-focus stack, and the z of each."""

import argparse
import math
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._axes import NOT_Z, focus_axis
from .._files.limits import check_bytes, describe_shape
from .._files.stack import Stack
from .._quantities import format_lengths
from .console import Console


@dataclass(frozen=True)
class FocusSeries:
    """Images regrouped as `batch_shape` stacks, each with a plane for each z."""

    images: Stack
    axis: int
    z: tuple[float, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.images.shape[: self.axis] + self.images.shape[self.axis + 1 : -2]

    @property
    def batch_axes(self) -> str:
        return self.images.axes[: self.axis] + self.images.axes[self.axis + 1 :]

    def read(self, index: int) -> Array:
        places = (self.images.flat_index(index, self.axis, plane) for plane in range(len(self.z)))
        planes = [self.images.read(place) for place in places]
        absent = [n for n, one in enumerate(planes) if np.isnan(one[0, 0]) and np.isnan(one).all()]
        if len(absent) == len(planes):
            raise ValueError("it was never recorded")
        if absent:
            where = format_lengths(*(self.z[plane] for plane in absent))
            raise ValueError(f"its image at z = {where} was never recorded")
        return planes[0][np.newaxis] if len(planes) == 1 else np.stack(planes)


def _with_leading(stack: Stack, leading: tuple[int, ...], axes: str = "") -> Stack:
    return replace(stack, shape=(*leading, *stack.shape[-2:]), axes=axes)


def _split(stack: Stack, planes: int) -> Stack:
    """With each run of `planes` along the last leading axis as a stack. Times stay times."""
    *others, last = stack.shape[:-2]
    letter, metadata = stack.axes[-1], stack.metadata
    if letter == "T":
        interval, times = metadata.frame_interval, metadata.times
        interval, times = interval and interval * planes, times and times[::planes]
        metadata = replace(metadata, frame_interval=interval, times=times)
    if letter == "P":
        angles, positions = metadata.angles, metadata.positions[::planes]
        metadata = replace(metadata, angles=angles and angles[::planes], positions=positions)
    axes = stack.axes.replace("Z", "Q") + "Q"
    return _with_leading(replace(stack, metadata=metadata), (*others, last // planes, planes), axes)


def _unless_named_otherwise(stack: Stack, axes: str, console: Console) -> None:
    """Lets the planes run along `axes` only with a word, if the file calls them something else."""
    named = " and ".join(NOT_Z[axis] for axis in axes if axis in NOT_Z)
    if named and "Z" in stack.axes:
        raise ValueError(
            f"the file has {stack.shape[stack.axes.index('Z')]} planes: give a z value for each, "
            f"or pass --plane-axis if its axis of {named} really holds the planes"
        )
    if named:
        console.warn(f"the file's axis of {named} is taken for z, since it names no other")


def _plane_axis(
    stack: Stack, planes: int | None, options: argparse.Namespace, console: Console
) -> tuple[Stack, int]:
    leading = stack.shape[:-2]
    if options.planes is not None:
        if (
            not options.planes
            or stack.count % options.planes
            or planes not in (None, options.planes)
        ):
            raise ValueError(
                f"--planes {options.planes} must divide the {stack.count} images evenly, and equal "
                "the number of z values"
            )
        if ("Z", options.planes) in zip(stack.axes, leading, strict=True):
            return stack, stack.axes.index("Z")
        if set(stack.axes) - {"Q"} and leading[-1] % options.planes == 0:
            return _split(stack, options.planes), len(leading)
        return _with_leading(stack, (stack.count // options.planes, options.planes)), 1
    if options.plane_axis is not None:
        if options.plane_axis >= len(leading) or planes not in (None, leading[options.plane_axis]):
            raise ValueError(
                f"--plane-axis {options.plane_axis} is not a leading axis of the "
                f"{describe_shape(stack.shape)} images with a plane for each z value"
            )
        return stack, options.plane_axis
    from_file = planes is None and options.z_step is None
    if planes == 1 or (planes is None and not leading) or (from_file and stack.plane_axis is None):
        return _with_leading(stack, (*leading, 1), stack.axes + "Q"), len(leading)
    if fitting := [axis for axis, size in enumerate(leading) if planes in (None, size)]:
        likeliest = focus_axis("".join(stack.axes[axis] for axis in fitting))
        axis = fitting[-1 if likeliest is None else likeliest]
        _unless_named_otherwise(stack, stack.axes[axis], console)
        return stack, axis
    if planes == stack.count:
        _unless_named_otherwise(stack, stack.axes, console)
        return _with_leading(stack, (stack.count,)), 0
    hint = "give one z value for each plane"
    if planes == stack.shape[-1]:
        hint = "if the planes are on the last axis, pass --planes-last"
    elif planes and stack.count % planes == 0:
        hint += f", or pass --planes {planes} if this is a series of stacks"
    raise ValueError(
        f"--z has {planes} values, but the input has {stack.count} "
        f"image{'s' * (stack.count > 1)} ({describe_shape(stack.shape)}): {hint}"
    )


def _focus_position(z: tuple[float, ...]) -> str:
    if min(z) > 0 or max(z) < 0:
        return "the focus is taken to lie outside the stack"
    order = np.argsort(z)
    position = float(np.interp(0, np.take(z, order), order + 1))
    if math.isclose(position, round(position)):
        return f"plane {round(position)} of {len(z)} is taken as the focus"
    return f"the focus is taken at plane {position:.3g} of {len(z)}, between two planes"


def find_planes(stack: Stack, options: argparse.Namespace, console: Console) -> FocusSeries:
    """The stacks to solve. `--z` and `--z-step` override the file; `--focus-plane` moves z = 0."""
    stack, axis = _plane_axis(stack, len(options.z) if options.z else None, options, console)
    planes = stack.shape[axis]
    check_bytes((planes, *stack.shape[-2:]), stack.dtype, int(options.max_size))
    if options.z:
        z = tuple(options.z)
    elif options.z_step is not None:
        z = tuple((plane - (planes - 1) / 2) * options.z_step for plane in range(planes))
    elif stack.axes[axis] not in NOT_Z and (stated := stack.metadata.defocus(planes)):
        z = stated
    elif planes == 1 and stack.count > 1:
        raise ValueError(
            f"the files give no z for their {stack.count} images, nor an axis of planes: pass --z, "
            "such as --z 50mm for single images or --z -1um,0,1um for a stack"
        )
    else:
        raise ValueError(
            f"the files do not give the z of the {planes} plane{'s' * (planes > 1)}: pass --z, "
            "such as --z -1um,0,1um, or --z-step"
        )
    if options.focus_plane is not None:
        if not 1 <= options.focus_plane <= planes:
            raise ValueError(
                f"--focus-plane counts from 1 to {planes}, not {options.focus_plane:g}"
            )
        focus = float(np.interp(options.focus_plane - 1, range(planes), z))
        z = tuple(position - focus for position in z)
    if not options.z:
        source = (
            "from the file's metadata (--z overrides it)" if options.z_step is None else "in steps"
        )
        console.say(f"z {source}: {format_lengths(*z)}")
        if options.focus_plane is None and options.focus is None and planes > 1:
            console.say(f"{_focus_position(z)} (change it with --focus-plane or --focus auto)")
    series = FocusSeries(stack, axis, z)
    if math.prod(series.batch_shape) > 1 and planes > 1:
        console.say(
            f"a series of {describe_shape(series.batch_shape)} stacks, with their {planes} planes "
            f"along axis {axis} (change it with --plane-axis)"
        )
    return series
