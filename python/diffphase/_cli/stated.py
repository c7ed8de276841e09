"""Takes from the files' metadata what the command line leaves open, and says so."""

import argparse
from collections.abc import Iterable

import numpy as np

from .._files.metadata import Metadata
from .._quantities import format_lengths
from .console import Console
from .parsing import UsageError

_BEAMS = ("energy", "voltage", "wavelength")


def _describe(name: str, value: float) -> str:
    if name in ("energy", "voltage"):
        return f"{value / 1e3:.6g} {'keV' if name == 'energy' else 'kV'}"
    return format_lengths(value) if name in ("wavelength", "source_distance") else f"{value:.4g}"


def stated_options(
    names: Iterable[str], metadata: Metadata, options: argparse.Namespace, console: Console
) -> dict[str, float]:
    """What the files state for those of the named options that are None."""
    found = {}
    for name in names:
        if getattr(options, name) is None and (value := getattr(metadata, name)) is not None:
            flag = "--" + name.replace("_", "-")
            console.say(
                f"{name.replace('_', ' ')} from the file's metadata ({flag} overrides it): "
                f"{_describe(name, value)}"
            )
            found[name] = value
    return found


def stated_beam(
    metadata: Metadata, options: argparse.Namespace, console: Console
) -> dict[str, float]:
    """The files' energy, voltage or wavelength, unless the command line gives one."""
    if any(getattr(options, name) is not None for name in _BEAMS):
        return {}
    for name in _BEAMS:
        if found := stated_options([name], metadata, options, console):
            return found
    raise UsageError(
        "one of the arguments --wavelength --energy --voltage is required, since the files do "
        "not give it"
    )


def stated_pixel_size(
    metadata: Metadata, options: argparse.Namespace, console: Console
) -> tuple[float, float]:
    """`--pixel-size`, or else the files' own."""
    stated = metadata.pixel_size
    sizes: tuple[float, float] | None = options.pixel_size or stated
    if sizes is None:
        raise ValueError(
            "the files do not give the pixel size: pass --pixel-size, the camera's pixel over the "
            "magnification, such as --pixel-size 0.325um"
        )
    if stated is not None and not (options.pixel_size and np.allclose(sizes, stated, 1e-4, 0)):
        text = format_lengths(*dict.fromkeys(stated))
        console.say(
            f"--pixel-size overrides the {text} in the file's metadata"
            if options.pixel_size
            else f"pixel size from the file's metadata (--pixel-size overrides it): {text}"
        )
    return sizes
