"""Show the sign of a through-focus phase, and measure `tie` on simulated and measured images.

The measured images are read from $DIFFPHASE_DATA, if it is set.
"""

import os
from pathlib import Path

import numpy as np
from comparison import percent, report, run
from focus_cases import (
    FAR_OPTICS,
    FAR_Z,
    best_solvephase_error,
    bump,
    lens_curvatures,
    measured_pair,
    measured_stack,
    noisy_far_stack,
    off_axis_error,
    propagate,
)
from imperfect_microscopes import BOTH, SCOPES
from matplotlib.figure import Figure
from sensor_cases import relative_error

import diffphase as dp

OBJECTS = {
    "single": "one cell",
    "smooth": "a smooth bump",
    "absorbing": "an absorbing cell",
    "cut": "a cell cut by the frame",
    "crowded": "crowded cells",
}
CELL_CREDIT = "Data: Ralf Mouthaan, github.com/ralfmouthaan/DHM. MIT licence."
CREDIT = (
    "Data: Chao Zuo's US-TIE package (doi 10.1364/OL.391823), BSD licence; "
    "yeast: Pietsch et al. (doi 10.7554/eLife.79812), MIT licence."
)


def show(panel, values, pixel_size, title, **style):
    height, width = 1e6 * pixel_size * np.array(values.shape)
    panel.set(title=title, xlabel="µm")
    return panel.imshow(values, extent=(0, width, height, 0), **style)


def draw_sign(path):
    z, pixel_size = 1e-6 * np.array([-4, 0, 4]), FAR_OPTICS["pixel_size"]
    delay = bump((64, 64), (31.5, 31.5), 6)
    images = propagate(np.exp(1j * delay), z, **FAR_OPTICS)
    phase = dp.tie(images, z, threads=1, **FAR_OPTICS).phase

    figure = Figure(figsize=(11.5, 3.2), layout="constrained")
    left, middle, right = figure.subfigures(1, 3, width_ratios=(1.35, 3.2, 1.35))
    for part, values, title in (
        (left, delay, "a denser object:\nits true delay"),
        (right, phase - phase[0, 0], "its recovered\nphase is positive"),
    ):
        image = show(part.subplots(), values, pixel_size, title, vmin=0, vmax=1)
        part.colorbar(image, label="rad above the ground", shrink=0.55)
    panels = middle.subplots(1, 3, sharey=True)
    for panel, values, place, distance in zip(
        panels, images, ("before", "in", "after"), z, strict=True
    ):
        title = f"{place} focus\nz = {1e6 * distance:g} µm"
        image = show(panel, values, pixel_size, title, cmap="gray", vmin=0.7, vmax=1.3)
    middle.colorbar(image, ax=panels, label="intensity", shrink=0.55)
    arrow = {"boxstyle": "rarrow", "facecolor": "gold", "edgecolor": "none"}
    middle.text(0.46, 0.93, "z grows along the light's path", ha="center", va="center", bbox=arrow)
    figure.savefig(path, dpi=90)


def far_row(kind, size):
    images, phase = noisy_far_stack(kind, size)
    result = dp.tie(images, FAR_Z, threads=1, **FAR_OPTICS)
    ours, theirs = relative_error(result.phase, phase), best_solvephase_error(images, phase)
    return OBJECTS[kind], f"`{result.method}`", percent(ours), percent(theirs)


def microscope_row(name):
    """Each cell has the true error, and then the result's own estimate."""
    scope, cells = SCOPES[name], []
    for stated in (BOTH, BOTH[:1], ()):
        result = dp.tie(scope.images, threads=1, **scope.options(*stated))
        error, estimate = (
            relative_error(result.phase, scope.phase),
            result.error / scope.phase.std(),
        )
        cells.append(f"{percent(error)} ({percent(estimate)}){', warned' * bool(result.warnings)}")
    return name, *cells


def cell_row(data, path):
    images, options = measured_stack(data, "dhm")
    plain, result = (dp.tie(images, level=level, threads=1, **options) for level in (False, True))
    pixel_size, hologram = options["pixel_size"], np.load(data / "dhm" / "off_axis.npz")["phase"]
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharey=True)
    show(left, images[6], pixel_size, "one of nine measured images", cmap="gray")
    style = {"vmin": -0.2, "vmax": np.quantile(result.phase, 0.9999)}
    show(middle, result.phase, pixel_size, "diffphase, with level=True", **style)
    image = show(right, hologram, 4 * pixel_size, "an off-axis hologram's phase", **style)
    figure.colorbar(image, label="phase (rad)", shrink=0.85)
    figure.supxlabel(CELL_CREDIT, fontsize=8)
    figure.savefig(path, dpi=90, pil_kwargs={"quality": 88})
    errors = [percent(off_axis_error(data, one.phase)) for one in (plain, result)]
    return "dhm", f"`{result.method}`", "{} from the hologram; {} with `level=True`".format(*errors)


def measured_rows(data, path):
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    panels = figure.subplots(1, 3, width_ratios=(3, 4, 3))
    rows = []
    for panel, name in zip(panels, ("hela", "microlens", "yeast"), strict=True):
        images, options = (measured_stack if name == "yeast" else measured_pair)(data, name)
        result = dp.tie(images, threads=1, level=name == "yeast", **options)
        lit = result.phase if result.mask is None else np.where(result.mask, result.phase, np.nan)
        (low, high), pixel_size = np.nanpercentile(lit, [0.5, 99.5]), options["pixel_size"]
        image = show(panel, lit, pixel_size, name, vmin=low, vmax=high)
        figure.colorbar(image, label="phase (rad)", extend="both")
        if name == "hela":
            found = f"span {high - low:.2f} rad"
        elif name == "yeast":
            lit[12:100, 30:90] = np.nan  # the cells and the trap
            found = f"the empty ground spans {np.nanmax(lit) - np.nanmin(lit):.2f} rad"
        else:
            lenses = (f"{value:.4f}" for value in lens_curvatures(result.phase, pixel_size))
            found = f"curvatures {', '.join(lenses)} rad/µm²"
        rows.append((name, f"`{result.method}`", found))
    figure.supxlabel(CREDIT, fontsize=8)
    figure.savefig(path, dpi=90, pil_kwargs={"quality": 88})
    return rows


def main(output, quick):
    draw_sign(output / "sign.png")
    rows = [far_row("single", 96)] if quick else [far_row(kind, 128) for kind in OBJECTS]
    report(output / "far-planes.md", ("object", "`auto` picks", "error", "solvephase's best"), rows)
    if not quick:
        header = ("microscope", "both apertures stated", "the objective's alone", "neither")
        report(output / "microscopes.md", header, map(microscope_row, SCOPES))
    if data := os.environ.get("DIFFPHASE_DATA"):
        rows = measured_rows(Path(data), output / "measured.jpg")
        if not quick:
            rows.insert(0, cell_row(Path(data), output / "cell.jpg"))
        report(output / "measured.md", ("images", "`auto` picks", "result"), rows)
    else:
        print("The measured images are skipped: DIFFPHASE_DATA is not set.")


if __name__ == "__main__":
    run(main, __doc__)
