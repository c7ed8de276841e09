"""Measure the sensor reconstructions on HCIPy's frames, and plot them beside a matrix."""

from functools import partial

import hcipy
import numpy as np
from comparison import InteractionMatrix, percent, report, run, with_photon_noise
from matplotlib.figure import Figure
from sensor_cases import (
    STRENGTHS,
    HcipyPyramid,
    disc,
    hcipy_zernike_frame,
    relative_error,
    turbulence,
    visible_part,
)

import diffphase as dp
from diffphase import reference

WRONG = 0.1
PLOT_PUPIL = 40  # pixels
MATRIX_MODES = (20, 65, 230, 434, 702)
AMPLITUDES = (0.01, 0.03, 0.1, 0.3, 0.6, 1, 2, 3, 4, 5)  # rad rms


def trials(reconstruct, frame_of, aperture, diameter, rms, seeds, visible=lambda phase: phase):
    """Return each seed's error, and whether its fit was reported as converged."""
    errors, converged = [], []
    for seed in seeds:
        phase = turbulence(aperture, diameter, rms, seed)
        result = reconstruct.solve(frame_of(phase))
        errors.append(relative_error(visible(result.phase), visible(phase), aperture))
        converged.append(result.converged)
    return np.array(errors), np.array(converged)


def row(case, method, rms, errors, converged):
    unreported = np.sum(converged & (errors > WRONG))
    return case, f"`{method}`", rms, percent(np.median(errors)), np.sum(~converged), unreported


def noisy_frames(pyramid, photons):
    generator = np.random.default_rng(0)
    return lambda phase: with_photon_noise(
        pyramid.frame(phase), pyramid.aperture, photons, generator
    )


def shape_trials(name, c, seeds):
    grid, aperture, shape = dp.Grid((128, 128), 1 / 48), disc(128, 48), dp.Shape(name, c=c)
    sensor = dp.Sensor(grid, shape, aperture, threads=1)
    mask = np.exp(1j * shape.evaluate(grid))
    if name == "pyramid":
        pyramid = HcipyPyramid(separation=c / np.pi)
        sensor, aperture = pyramid.sensor(threads=1), pyramid.aperture

    def frame_of(phase):
        if name == "zernike":
            return hcipy_zernike_frame(aperture, 48, phase, -c)
        return pyramid.frame(phase) if name == "pyramid" else reference.frame(phase, mask, aperture)

    visible = partial(visible_part, name=name, aperture=aperture)
    return trials(dp.Reconstructor(sensor, "linear"), frame_of, aperture, 48, 0.02, seeds, visible)


def table_rows(seeds, quick):
    for index, strength in enumerate(("weak", "strong")):
        names = ("pyramid", "roof_x") if quick else STRENGTHS
        found = {name: shape_trials(name, STRENGTHS[name][index], seeds) for name in names}
        worst = max(found, key=lambda name: np.median(found[name][0]))
        yield row(f"worst {strength} shape: `{worst}`", "linear", 0.02, *found[worst])

    for case, diameter, photons, amplitudes in (
        ("pyramid", 48, None, (1, 2) if quick else (1, 2, 3, 4, 5)),
        ("pyramid, 40 px, 1e6 photons", 40, 1e6, (0.96,)),
    ):
        pyramid = HcipyPyramid(diameter, 3 * diameter)
        reconstruct = dp.Reconstructor(pyramid.sensor(threads=1))
        frame_of = noisy_frames(pyramid, photons)
        for rms in amplitudes:
            found = trials(reconstruct, frame_of, pyramid.aperture, diameter, rms, seeds)
            yield row(case, "auto", rms, *found)

    aperture, dot = disc(64, 48), dp.Shape("zernike", c=-np.pi / 2)
    reconstruct = dp.Reconstructor(dp.Sensor(dp.Grid((64, 64), 1 / 48), dot, aperture, threads=1))
    frame_of = partial(hcipy_zernike_frame, aperture, 48)
    for rms in (0.25,) if quick else (0.25, 0.5, 0.75):
        yield row("Zernike", "auto", rms, *trials(reconstruct, frame_of, aperture, 48, rms, seeds))


def matrix_reconstructor(pyramid, count):
    """Return frame -> phase by a matrix on the `count` lowest Zernike modes, made orthogonal."""
    aperture = pyramid.aperture
    grid = hcipy.make_pupil_grid(len(aperture), len(aperture) / PLOT_PUPIL)
    zernikes = hcipy.make_zernike_basis(count + 1, 1, grid).transformation_matrix
    modes = np.zeros((count, *aperture.shape))
    modes[:, aperture] = np.linalg.qr(zernikes[aperture.ravel()]).Q.T[1:] * np.sqrt(aperture.sum())
    matrix = InteractionMatrix(pyramid.frame, modes)
    return lambda frame: np.tensordot(matrix(frame), modes, 1)


def median_error(pyramid, reconstruct, rms, photons, seeds):
    frame_of, aperture = noisy_frames(pyramid, photons), pyramid.aperture
    phases = [turbulence(aperture, PLOT_PUPIL, rms, seed) for seed in seeds]
    return np.median([relative_error(reconstruct(frame_of(p)), p, aperture) for p in phases])


def plot(path, seeds, quick):
    amplitudes, counts = ((0.1, 1), (20,)) if quick else (AMPLITUDES, MATRIX_MODES)
    steep, flat = (HcipyPyramid(PLOT_PUPIL, 3 * PLOT_PUPIL, gap) for gap in (1.25, 0.01 / np.pi))

    def ours(pyramid, method):
        return pyramid, [dp.Reconstructor(pyramid.sensor(threads=1), method)]

    # Fewer modes let less noise through, so the matrix has its best number at each point.
    matrices = [matrix_reconstructor(steep, count) for count in counts]
    methods = {
        "filter (flat pyramid)": (*ours(flat, "filter"), "^:"),
        "linear": (*ours(steep, "linear"), "o-"),
        "nonlinear": (*ours(steep, "nonlinear"), "D-"),
        "interaction matrix": (steep, matrices, "ks--"),
    }
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, photons, title in zip(panels, (None, 1e6), ("No noise", "10⁶ photons"), strict=True):
        for label, (pyramid, choices, style) in methods.items():
            errors = [
                100 * min(median_error(pyramid, choice, rms, photons, seeds) for choice in choices)
                for rms in amplitudes
            ]
            panel.loglog(amplitudes, errors, style, label=label, markersize=4)
        panel.set(title=title, xlabel="phase (rad rms)")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("rms error (% of the phase)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def main(output, quick):
    seeds = range(1 if quick else 5)
    header = ("case", "method", "rad rms", "error", "reported", "over 10%, unreported")
    report(output / "sensor-errors.md", header, table_rows(seeds, quick))
    plot(output / "sensor-errors.png", seeds, quick)


if __name__ == "__main__":
    run(main, __doc__)
