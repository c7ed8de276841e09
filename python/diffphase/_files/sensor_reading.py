"""Reads sensor.toml."""

import inspect
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import whole
from .._grid import Grid
from .._optics.apertures import circular_aperture
from .._optics.detector import Detector
from .._quantities import parse_lengths
from .._sensors.sensor import Sensor
from .._shapes.registry import load_shape
from .._shapes.shape import Shape
from .limits import MAX_IMAGE_PIXELS
from .names import PathLike
from .readers import naming
from .record import check_version
from .sensor_values import Decoder
from .toml_text import check_keys, read_toml
from .wavefronts import reference_wavelength

SENSOR_VERSION = 2  # It only adds keys, so version 1 is read as it is.
SENSOR_OPTIONS = (
    *("apex", "modulation", "modulation_points", "modulation_weights", "wavelength", "wavelengths"),
    *("wavelength_weights", "stop", "reference", "oversample", "dtype", "threads"),
    *("source", "wrap", "subsample", "illumination"),
)
DETECTOR_KEYS = ("binning", "crop", "bad_pixels", "blur", "shift", "gain", "background")
_CIRCLE_KEYS = ("diameter", "obstruction", "spiders", "spider_width", "spider_angle", "soft")
_TOP_KEYS = ("version", *SENSOR_OPTIONS)
_LONGEST_WAVELENGTH = 0.1


def load_sensor(path: PathLike) -> Sensor:
    """The sensor that a TOML file describes, whether saved by `save_sensor` or written by hand."""
    return read_sensor_file(Path(path).expanduser())[0]


def read_sensor_file(path: Path) -> tuple[Sensor, dict[str, Any], list[Path]]:
    """The sensor, the file's tables, and every file that was read."""
    with naming(path):
        description = read_toml(path)
    decode = Decoder(path)
    try:
        return _build(description, decode), description, decode.paths
    except (ValueError, TypeError, OSError, OverflowError) as error:
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(f"{path}: {error}") from error


def _table(description: dict[str, Any], name: str, keys: tuple[str, ...] | None) -> dict[str, Any]:
    if not isinstance(table := description.get(name), dict):
        raise ValueError(
            f"it needs a table [{name}]" + (f" with {', '.join(keys)}" if keys else "")
        )
    check_keys(table, keys or table, name, _TOP_KEYS)
    return table


def _build(description: dict[str, Any], decode: Decoder) -> Sensor:
    check_version(description.get("version", SENSOR_VERSION), SENSOR_VERSION)
    check_keys(description, (*_TOP_KEYS, "grid", "shape", "aperture", "detector"))
    grid = _grid(_table(description, "grid", ("shape", "spacing")))
    given = [name for name in SENSOR_OPTIONS if name in description and name != "reference"]
    options = {name: decode(description[name]) for name in given}
    for name in {"wavelength", "wavelengths"} & set(options):
        metres = _metres(name, options[name])
        options[name] = metres[0] if name == "wavelength" and len(metres) == 1 else metres
    band = map(options.get, ("wavelength", "wavelengths", "wavelength_weights"))
    wavelength = reference_wavelength(*band)
    if "reference" in description:
        options["reference"] = decode.wavefront(description["reference"], wavelength)
    if "aperture" in description:
        options["aperture"] = _aperture(
            description, _finer(grid, options.get("subsample", 1)), decode
        )
    if "detector" in description:
        table = _table(description, "detector", DETECTOR_KEYS)
        options["detector"] = Detector(**{name: decode(value) for name, value in table.items()})
    tables = description.get("shape")
    if not isinstance(tables, list):
        return Sensor(grid, _shape(description, decode, wavelength), **options)
    return Sensor(grid, [_shape({"shape": one}, decode, wavelength) for one in tables], **options)


def _finer(grid: Grid, subsample: Any) -> Grid:
    factor = whole(subsample, "subsample")
    if grid.size * factor**2 > MAX_IMAGE_PIXELS:
        raise ValueError(f"subsample = {factor} is past the limit of {MAX_IMAGE_PIXELS} pixels")
    return Grid([factor * n for n in grid.shape], [step / factor for step in grid.spacing])


def _grid(table: dict[str, Any]) -> Grid:
    def number(value: Any) -> Any:
        parts = re.fullmatch(r" *([\d.]+) */ *([\d.]*[1-9][\d.]*) *", str(value))
        return float(parts[1]) / float(parts[2]) if parts else value

    if not isinstance(table.get("shape"), list):
        raise ValueError("[grid] needs its size in pixels, such as shape = [128, 128]")
    spacing = table.get("spacing", 1.0)
    grid = Grid(
        table["shape"], list(map(number, spacing if isinstance(spacing, list) else [spacing]))
    )
    if grid.size > MAX_IMAGE_PIXELS:
        raise ValueError(f"the grid {grid.shape} is past the limit of {MAX_IMAGE_PIXELS} pixels")
    return grid


def _metres(name: str, value: Any) -> list[Any]:
    lengths: list[Any] = []
    for item in value if isinstance(value, tuple | np.ndarray) else [value]:
        if (
            isinstance(item, int | float)
            and not isinstance(value, np.ndarray)
            and item > _LONGEST_WAVELENGTH
        ):
            raise ValueError(f'{name} = {item} would be metres: give its unit, as in "{item} nm"')
        lengths += parse_lengths(item) if isinstance(item, str) else [item]
    return lengths


def _shape(description: dict[str, Any], decode: Decoder, wavelength: float | None) -> Shape:
    table = dict(_table(description, "shape", None))
    if set(table) in ({"file"}, {"file", "unit"}, {"array"}):
        return Shape(decode.wavefront(table, wavelength))
    name, nested = table.pop("name", None), table.pop("parameters", {})
    if not isinstance(name, str) or not isinstance(nested, dict):
        check_keys(
            [key for key, value in table.items() if isinstance(value, str)], ["name"], "shape"
        )
        raise ValueError('[shape] needs a name, such as name = "pyramid", and then its parameters')
    if twice := set(table) & set(nested):
        raise ValueError(f"the shape's parameter {twice.pop()!r} is given twice")
    parameters = table | nested
    known = inspect.signature(load_shape(name)).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        check_keys(parameters, list(known)[1:], "shape", _TOP_KEYS)
    for key, value in parameters.items():
        if isinstance(value, str) and key in known and isinstance(known[key].default, int | float):
            raise ValueError(f"{key} = {value!r} in [shape] must be a number, without quotes")
    return Shape(name, **{key: decode(value) for key, value in parameters.items()})


def _aperture(description: dict[str, Any], grid: Grid, decode: Decoder) -> Any:
    table = _table(description, "aperture", ("file", "array", *_CIRCLE_KEYS))
    if not {"file", "array"} & set(table):
        return circular_aperture(grid, **table)
    if len(table) > 1:
        raise ValueError("[aperture] takes either a file or the numbers of a circle, not both")
    amplitude = decode(table)
    if ".zarr" in str(table.get("file")):  # Zarr leaves out chunks of zeros, which are read as NaN.
        amplitude = np.nan_to_num(amplitude)
    # A mask drawn in an image editor is open at 255.
    return (
        amplitude / amplitude.max()
        if amplitude.dtype.kind in "iu" and amplitude.any()
        else amplitude
    )
