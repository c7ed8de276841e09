"""Writes a Sensor as sensor.toml."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import check_destination, replacing
from .._grid import Grid
from .._planned import arguments_of
from .._sensors.sensor import Sensor, plan_of
from .._shapes.shape import Shape, is_sampled
from .names import PathLike
from .sensor_reading import DETECTOR_KEYS, SENSOR_OPTIONS, SENSOR_VERSION
from .sensor_values import Encoder

# Left out of the file, to keep a plain sensor's short.
_USUAL = {"source": 0, "wrap": True, "subsample": 1, "blur": 0, "shift": (0, 0), "background": 0}
_HEADING = "# A wavefront sensor for diffphase. Tuples are (y, x); wavelengths are metres.\n"


def _table(values: dict[str, Any], names: Iterable[str], encode: Encoder) -> dict[str, Any]:
    def is_given(name: str) -> bool:
        value = values[name]
        return value is not None and (isinstance(value, np.ndarray) or value != _USUAL.get(name))

    return {name: encode(name, values[name]) for name in names if is_given(name)}


def _describe_shape(shape: Shape, grid: Grid, encode: Encoder) -> Any:
    if is_sampled(shape):
        return encode("mask", shape.evaluate(grid))
    if shape.name is None:
        raise ValueError(
            "a shape that is a bare function cannot be saved: register it under the entry-point "
            "group diffphase.shapes, or use its values, Shape(shape.evaluate(grid, apex))"
        )
    parameters = {name: encode(name, value) for name, value in shape.parameters.items()}
    if {"name", "parameters"} & set(parameters):
        parameters = {"parameters": parameters}
    return {"name": shape.name, **parameters}


def _describe(sensor: Sensor, encode: Encoder) -> dict[str, Any]:
    arguments, grid = arguments_of(sensor), sensor.grid
    description = {"version": SENSOR_VERSION, **_table(arguments, SENSOR_OPTIONS, encode)}
    description["grid"] = _table(vars(grid), ("shape", "spacing"), encode)
    shapes = [_describe_shape(shape, grid, encode) for shape in plan_of(sensor).shapes]
    description["shape"] = shapes[0] if isinstance(sensor.shape, Shape) else shapes
    description |= _table(arguments, ("aperture",), encode)
    if sensor.detector is not None:
        description["detector"] = _table(arguments_of(sensor.detector), DETECTOR_KEYS, encode)
    return description


def _compact(text: str) -> str:
    """Puts each list of plain numbers on one line, as a person would write it."""
    numbers = re.compile(r"\[\n((?: +(?:[-+.\de]+|true|false),\n)+) *\]")
    return numbers.sub(lambda match: f"[{' '.join(match[1].split()).rstrip(',')}]", text)


def save_sensor(sensor: Sensor, path: PathLike) -> None:
    """Writes `sensor` to a TOML file, and its large arrays to NPY files beside it.

    If anything fails, a sensor that was saved at `path` before stays as it was.
    """
    import tomli_w

    if not isinstance(sensor, Sensor):
        raise TypeError(f"save_sensor takes a Sensor and then a path, not {type(sensor).__name__}")
    path = Path(path).expanduser()
    check_destination(path)
    encode = Encoder(path)
    text = _HEADING + _compact(tomli_w.dumps(_describe(sensor, encode)))
    side_files = {path.with_name(name): content for name, content in encode.side_files.items()}
    try:
        for target, content in (side_files | {path: text.encode()}).items():
            with replacing(target) as scratch:
                scratch.write_bytes(content)
    except BaseException:
        for side in side_files:
            side.unlink(missing_ok=True)
        raise
