"""What the experiments share: the grid, the wavefront, the masks, and how results are shown."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import diffphase as dp

# Lengths are in pupil diameters, so frequencies are in cycles across the pupil.
GRID = dp.Grid((128, 128), 1 / 96)
PUPIL = dp.circular_aperture(GRID)
FLAT = 1e-2  # the paper's c
ALPHA = 1e-14
MASKS = (
    "pyramid",
    "roof_x",
    "cone",
    "defocus",
    "roof_y",
    "four_quadrant",
    "riesz",
    "zernike",
    "astigmatism",
)


def wavefront(rms=0.1):
    """A smooth random wavefront in radians, which falls to zero at the pupil's edge."""
    squares = sum(xi**2 for xi in GRID.frequencies())
    noise = np.fft.fft2(np.random.default_rng(1).normal(size=GRID.shape))
    screen = np.fft.ifft2(noise * np.exp(-squares / 3.5**2)).real
    taper = np.clip(1 - (4 * sum(x**2 for x in GRID.coordinates())) ** 2, 0, None) ** 3
    phase = taper * (screen - np.average(screen, weights=taper))
    return phase * rms / phase[PUPIL].std()


def inside(phase):
    """The phase on the pupil without its piston, and blank elsewhere."""
    return np.where(PUPIL, phase - phase[PUPIL].mean(), np.nan)


def error(estimate, truth, where=PUPIL):
    """The rms error over the rms phase, both without piston."""
    return (estimate - truth)[where].std() / truth[where].std()


def reconstruct(sensor, frame, method="filter"):
    """The paper's formula, or another method, for a known flux of n = 1."""
    alpha = ALPHA if method in ("filter", "transfer") else None
    return dp.Reconstructor(sensor, method, regularization=alpha, flux=1.0)(frame)


def output_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where to write the pictures")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def print_table(header, rows):
    """Print a Markdown table. Numbers are shares, and are shown in percent."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(
            f"| {' | '.join(cell if isinstance(cell, str) else _percent(cell) for cell in row)} |"
        )


def _percent(share):
    return "< 0.001%" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g}%"


def save_panels(path, rows):
    """Draw rows of (title, image) or (title, image, limit). Signed images get a diverging map."""
    figure = Figure((2.7 * len(rows[0]), 2.25 * len(rows)), dpi=80, layout="constrained")
    for line, row in zip(
        figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True
    ):
        for axes, (title, image, *limit) in zip(line, row, strict=True):
            reach = limit[0] if limit else np.nanmax(np.abs(image))
            signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
            shown = axes.imshow(image, **(signed if np.nanmin(image) < 0 else {}))
            figure.colorbar(shown, shrink=0.85).formatter.set_powerlimits((-3, 4))
            axes.set_title(title, fontsize=10)
            axes.set_axis_off()
    figure.savefig(path)
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
