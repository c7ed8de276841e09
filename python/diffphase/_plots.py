"""Pictures of images and phases, each with a colour bar or wheel and a scale."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ._atomic import check_destination, replacing
from ._quantities import handy_unit, in_unit

PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_COLOURS = {"intensity": "gray", "phase": "viridis", "difference": "RdBu_r"}
_PANEL_INCHES = 3.6
_TITLE_LENGTH = 48
_SIGNATURE = "a diffphase plot"
_SIGNATURES: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": _SIGNATURE}},
    **{kind: {"pil_kwargs": {"comment": _SIGNATURE}} for kind in ("jpg", "jpeg")},
}


@dataclass(frozen=True)
class Panel:
    """One image of a figure. Row 0 is drawn at the top."""

    image: NDArray[Any]
    title: str
    label: str
    kind: Literal["intensity", "phase", "difference", "vector"] = "phase"
    """A vector is the complex x + i y, and its label is its unit."""
    pixel_size: tuple[float, ...] | None = None
    """(dy, dx) in metres, or in `unit` if that is given. None counts pixels."""
    unit: str | None = None
    mask: NDArray[np.bool_] | None = None
    """Where the image has a value; the rest is grey."""
    circles: Sequence[tuple[float, float, float]] = ()
    """(row, column, radius) in pixels."""
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Chart:
    """Named curves over one axis, to stand among panels."""

    x: NDArray[Any]
    curves: dict[str, NDArray[Any]]
    title: str
    labels: tuple[str, str]


def check_picture(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses a picture that has no known format or cannot be written."""
    check_destination(path, inputs)
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise ValueError(f"cannot write the picture {path}: end its name in .png, .pdf or .svg")


def is_plot(path: Path) -> bool:
    """Whether a PNG or a JPEG, which could be a camera's image, was drawn by `save_panels`."""
    with path.open("rb") as stream:
        return _SIGNATURE.encode() in stream.read(256)


def save_panels(path: Path, rows: Sequence[Sequence[Panel | Chart]], dpi: int = 120) -> None:
    """Draws rows of panels into a file. No screen is needed."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    check_picture(path)
    columns = max(map(len, rows))
    height, width = [one for one in rows[0] if isinstance(one, Panel)][-1].image.shape[:2]
    aspect = np.clip(height / width, 0.5, 1.5)
    size = (columns * (_PANEL_INCHES + 1.5), len(rows) * (_PANEL_INCHES * aspect + 0.6))
    # A file's name in a title is text, even with dollar signs in it or letters the font lacks.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.08))
        for row, panels in enumerate(rows):
            for column, panel in enumerate(panels):
                _draw(figure.add_subplot(len(rows), columns, row * columns + column + 1), panel)
        with replacing(path) as scratch:
            kind = path.suffix[1:].lower()
            figure.savefig(scratch, format=kind, dpi=dpi, **_SIGNATURES.get(kind, {}))


def _scale(panel: Panel) -> tuple[float, float, str]:
    if panel.pixel_size is None:
        return 1.0, 1.0, "pixels"
    height, width = panel.pixel_size
    if panel.unit is not None:
        return height, width, panel.unit
    unit = handy_unit(width * panel.image.shape[1] / 10)
    return in_unit(height, unit), in_unit(width, unit), unit.replace("um", "µm")


def _limits(values: NDArray[Any], panel: Panel) -> tuple[float, float]:
    if panel.limits or values.size == 0:
        return panel.limits or (0.0, 1.0)
    # A few outliers must not take the whole range of colours.
    low, high = map(float, np.percentile(values, [0.05, 99.95]))
    reach = max(abs(low), abs(high))
    return (-reach, reach) if panel.kind == "difference" else (low, high)


def _hues(vectors: NDArray[Any]) -> NDArray[Any]:
    """RGB: the direction as a hue, and the length, up to 1, as the brightness."""
    from matplotlib.colors import hsv_to_rgb

    hue, brightness = np.angle(vectors) / (2 * np.pi) % 1, np.minimum(np.abs(vectors), 1)
    return np.asarray(hsv_to_rgb(np.stack([hue, np.ones_like(hue), brightness], axis=-1)))


def _draw_vectors(axes: Any, image: Any, extent: tuple[float, ...], unit: str) -> None:
    """Each place of the wheel has the colour of the vector that points to it from the centre."""
    lengths = np.abs(image.compressed())
    reach = float(np.percentile(lengths, 99.5) if lengths.size else 0) or 1.0
    colours = _hues(image.filled(0) / reach)
    colours[np.ma.getmaskarray(image)] = 0.85
    axes.imshow(colours, origin="upper", extent=extent)
    y, x = np.mgrid[-1:1:201j, -1:1:201j]
    wheel = axes.inset_axes((1.04, 0.35, 0.3, 0.3))
    wheel.imshow(np.dstack([_hues(x + 1j * y), np.hypot(x, y) <= 1]), origin="upper")
    wheel.set_title(f"rim:\n{reach:.2g} {unit}", fontsize="medium")
    wheel.set_axis_off()


def _draw(axes: Any, panel: Panel | Chart) -> None:
    from matplotlib import colormaps
    from matplotlib.patches import Ellipse

    if isinstance(panel, Chart):
        for name, values in panel.curves.items():
            axes.plot(panel.x, values, "o-", label=name)
        axes.set(title=panel.title, xlabel=panel.labels[0], ylabel=panel.labels[1])
        axes.legend()
        return
    image = np.ma.masked_invalid(
        np.asarray(panel.image, complex if panel.kind == "vector" else float)
    )
    if panel.mask is not None:
        image = np.ma.masked_where(~panel.mask, image)
    height, width, unit = _scale(panel)
    rows, columns = image.shape
    extent = (-width / 2, (columns - 0.5) * width, (rows - 0.5) * height, -height / 2)
    if panel.kind == "vector":
        _draw_vectors(axes, image, extent, panel.label)
    else:
        low, high = _limits(image.compressed(), panel)
        colours = colormaps[_COLOURS[panel.kind]].with_extremes(bad="0.85")
        drawn = axes.imshow(image, colours, vmin=low, vmax=high, origin="upper", extent=extent)
        axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.05, 1)), label=panel.label)
    for row, column, radius in panel.circles:
        x, y = column * width, row * height
        axes.add_patch(Ellipse((x, y), 2 * radius * width, 2 * radius * height, fill=False, ec="r"))
        axes.plot(x, y, "r+", scalex=False, scaley=False)
    title = "".join(char if char.isprintable() else "?" for char in panel.title)
    axes.set_title(title if len(title) <= _TITLE_LENGTH else "..." + title[3 - _TITLE_LENGTH :])
    axes.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
