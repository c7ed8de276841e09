"""diffphase demo: recover the phases of a simulated microscope and an imperfect pyramid."""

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
_PUPIL_PIXELS = 32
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
    limits = (float(np.nanmin(values)), float(np.nanmax(values)))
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


def _seeing(random: np.random.Generator, grid: "dp.Grid", pupil: Array, rms: float) -> Array:
    """Kolmogorov's spectrum, up to 8 cycles across the pupil."""
    frequency = np.hypot(*grid.frequencies())
    amplitude = (frequency < 8) * (frequency**2 + 0.5**2) ** (-11 / 12)
    phase = np.fft.ifft2(np.fft.fft2(random.normal(size=grid.shape)) * amplitude).real
    return np.asarray(rms * (phase - phase[pupil].mean()) / phase[pupil].std())


def _bench(grid: "dp.Grid", modulation: float) -> "dp.Sensor":
    """A turned prism with a roof, spiders, uneven light, and a camera with blur and stray light."""
    fine = dp.Grid([3 * n for n in grid.shape], grid.spacing[0] / 3)
    y, x = fine.coordinates()
    pupil = dp.circular_aperture(
        fine, obstruction=0.25, spiders=4, spider_width=0.04, spider_angle=0.4
    )
    places = 0.62 * np.exp(0.03j) * np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j])
    prism = dp.Shape("pyramid", faces=np.column_stack([places.imag, places.real]), roof=0.5)
    return dp.Sensor(
        grid,
        prism,
        pupil * (1 + 0.2 * x - 0.4 * y**2).clip(0),
        modulation=modulation,
        detector=dp.Detector(blur=0.5, background=0.005),
        wrap=False,
        subsample=3,
    )


def _telescope(random: np.random.Generator, console: Console) -> list[Panel]:
    grid = dp.Grid((5 * _PUPIL_PIXELS // 2,) * 2, 1 / _PUPIL_PIXELS)
    bench = _bench(grid, 0.0)
    pupil = np.asarray(bench.aperture) > 0.8
    small = [_seeing(random, grid, pupil, 0.3 * bool(index)) for index in range(8)]
    frames = bench.measure(small, photons=_PHOTONS_PER_FRAME, seed=1)
    picture = _bench(grid, 6.0).measure(small[0], photons=_PHOTONS_PER_FRAME, seed=2)
    sensor = dp.calibrate_pyramid(picture, frames=frames, progress=False if console.quiet else None)
    console.say("an imperfect pyramid, calibrated from a picture of its pupils and 8 frames")

    seeing = _seeing(random, grid, pupil, 1.0)
    frame = bench.measure(seeing, photons=_PHOTONS_PER_FRAME, seed=3)
    result = dp.Reconstructor(sensor).solve(frame)
    error = _compare("turbulence, one noisy frame of it", seeing, result, pupil, console)
    maps = {"true phase": seeing, f"recovered ({result.method})": result.phase, "error": error}
    return _row(
        replace(frame_panel(frame, "imperfect pyramid's frame"), label="photons"),
        *(
            replace(
                phase_panel(sensor, np.where(pupil, image, np.nan), title), unit="pupil diameters"
            )
            for title, image in maps.items()
        ),
    )


def run(options: argparse.Namespace, console: Console) -> None:
    check_picture(options.output)
    random = np.random.default_rng(0)
    save_panels(options.output, [_microscope(random, console), _telescope(random, console)], dpi=90)
    console.say(f"wrote {options.output}")
