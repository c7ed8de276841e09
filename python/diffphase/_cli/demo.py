"""diffphase demo: simulate a microscope and a telescope, and recover their phases."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._plots import Panel, check_picture, save_panels
from .console import Console
from .sensors import frame_panel, phase_panel

_WAVELENGTH = 550e-9
_PIXEL = 0.3e-6
_Z = (-20e-6, -4e-6, 0.0, 4e-6, 20e-6)
_PHOTONS_PER_PIXEL = 50_000
# Centre (y, x) and radius in micrometres, and height in radians.
_CELLS = ((-9, -8, 9, 1.5), (-10, -6, 3.5, 0.6), (9, 6, 11, 1.0), (7, 9, 4, 0.7), (10, -13, 5, 0.8))
_PUPIL_PIXELS = 40
_PHOTONS_PER_FRAME = 1e8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        "--plot",
        type=Path,
        default=Path("diffphase-demo.png"),
        metavar="FILE",
        help="the picture (diffphase-demo.png)",
    )


def _compare(name: str, truth: Array, result: "dp.Result", lit: Array, console: Console) -> Array:
    """Prints the error and returns its map. No method sees a constant phase, so that is removed."""
    error = result.phase - truth
    error -= error[lit].mean()
    console.say(
        f"{name}: method {result.method}, error {error[lit].std():.2g} rad rms, "
        f"{error[lit].std() / truth[lit].std():.2%} of the phase's {truth[lit].std():.2f} rad"
    )
    return error


def _row(measured: Panel, truth: Panel, found: Panel, error: Panel) -> list[Panel]:
    values = truth.image if truth.mask is None else truth.image[truth.mask]
    limits = (float(values.min()), float(values.max()))
    same_scale = [replace(panel, limits=limits) for panel in (truth, found)]
    return [measured, *same_scale, replace(error, kind="difference", label="error (rad)")]


def _microscope(random: np.random.Generator, console: Console) -> list[Panel]:
    grid = dp.Grid((160, 160), _PIXEL)
    y, x = (axis * 1e6 for axis in grid.coordinates())
    cells = np.zeros(grid.shape)
    for row, column, radius, height in _CELLS:
        cells += height * np.clip(1 - (np.hypot(y - row, x - column) / radius) ** 2, 0, None) ** 2
    spectrum = np.fft.fft2(np.exp(1j * cells - 0.03 * cells))
    fresnel = -np.pi * _WAVELENGTH * sum(xi**2 for xi in grid.frequencies())
    images = [np.abs(np.fft.ifft2(spectrum * np.exp(1j * fresnel * z))) ** 2 for z in _Z]
    counts = random.poisson(_PHOTONS_PER_PIXEL * np.array(images))

    result = dp.tie(counts, _Z, wavelength=_WAVELENGTH, pixel_size=_PIXEL)
    name = f"cells, {len(_Z)} noisy planes through focus"
    error = _compare(name, cells, result, np.ones(grid.shape, bool), console)
    maps = {"true phase": cells, f"recovered ({result.method})": cells + error, "error": error}
    return _row(
        Panel(
            counts[3],
            f"cells, {_Z[3] * 1e6:g} µm out of focus",
            "photons",
            "intensity",
            grid.spacing,
        ),
        *(
            Panel(image, title, "phase (rad)", "phase", grid.spacing)
            for title, image in maps.items()
        ),
    )


def _telescope(random: np.random.Generator, console: Console) -> list[Panel]:
    grid = dp.Grid((3 * _PUPIL_PIXELS,) * 2, 1 / _PUPIL_PIXELS)
    pupil = dp.circular_aperture(grid, obstruction=0.2)
    sensor = dp.Sensor(grid, dp.Shape("pyramid", c=2 * np.pi * 0.7), pupil, "between")
    # Kolmogorov's spectrum, up to 10 cycles across the pupil.
    frequency = np.hypot(*grid.frequencies())
    amplitude = (frequency < 10) * (frequency**2 + 0.5**2) ** (-11 / 12)
    seeing = np.fft.ifft2(np.fft.fft2(random.normal(size=grid.shape)) * amplitude).real
    seeing = pupil * (seeing - seeing[pupil].mean()) / seeing[pupil].std()
    frame = sensor.measure(seeing, photons=_PHOTONS_PER_FRAME, seed=1)

    result = dp.Reconstructor(sensor).solve(frame)
    error = _compare("turbulence, one noisy pyramid frame", seeing, result, pupil, console)
    maps = {"true phase": seeing, f"recovered ({result.method})": result.phase, "error": error}
    return _row(
        replace(frame_panel(frame, "pyramid sensor's frame"), label="photons"),
        *(
            replace(phase_panel(sensor, image, title), unit="pupil diameters")
            for title, image in maps.items()
        ),
    )


def run(options: argparse.Namespace, console: Console) -> None:
    check_picture(options.output)
    random = np.random.default_rng(0)
    save_panels(options.output, [_microscope(random, console), _telescope(random, console)], dpi=90)
    console.say(f"wrote {options.output}")
