"""Show the sign of a through-focus phase, and measure `tie` on simulated and measured images.

The measured images are read from the folders hela and microlens in $DIFFPHASE_DATA, if it is set.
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
    noisy_far_stack,
    propagate,
)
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
CREDIT = (
    "Data: Chao Zuo's US-TIE package (Zhang et al., doi 10.1364/OL.391823), "
    "by way of github.com/jaybee-117/Lensless_DIHM. BSD licence."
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


def measured_rows(data, path):
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    panels = figure.subplots(1, 2, width_ratios=(3, 4))
    rows = []
    for panel, name in zip(panels, ("hela", "microlens"), strict=True):
        images, options = measured_pair(data, name)
        result, pixel_size = dp.tie(images, threads=1, **options), options["pixel_size"]
        low, high = np.percentile(result.phase[result.mask], [0.5, 99.5])
        lit = np.where(result.mask, result.phase, np.nan)
        image = show(panel, lit, pixel_size, name, vmin=low, vmax=high)
        figure.colorbar(image, label="phase (rad)", extend="both")
        if name == "hela":
            found = f"span {high - low:.2f} rad"
        else:
            lenses = (f"{value:.4f}" for value in lens_curvatures(result.phase, pixel_size))
            found = f"curvatures {', '.join(lenses)} rad/µm²"
        rows.append((name, f"`{result.method}`", found))
    figure.supxlabel(CREDIT, fontsize=8)
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 88})
    return rows


def main(output, quick):
    draw_sign(output / "sign.png")
    rows = [far_row("single", 96)] if quick else [far_row(kind, 128) for kind in OBJECTS]
    report(output / "far-planes.md", ("object", "`auto` picks", "error", "solvephase's best"), rows)
    if data := os.environ.get("DIFFPHASE_DATA"):
        rows = measured_rows(Path(data), output / "measured.jpg")
        report(output / "measured.md", ("images", "`auto` picks", "result"), rows)
    else:
        print("The measured images are skipped: DIFFPHASE_DATA is not set.")


if __name__ == "__main__":
    run(main, __doc__)
