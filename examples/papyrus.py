"""Read measured frames of a modulated pyramid without an interaction matrix.

    DIFFPHASE_DATA=folder python examples/papyrus.py output-folder

The data are from the PAPYRUS bench, published with OOPAO (github.com/cheritier/OOPAO,
tutorials/PAPYRUS, GPL-3.0). Put its three files in folder/papyrus.
"""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion, map_coordinates

import diffphase as dp

MODES = (1, 5, 10, 20, 30, 50, 80, 100, 150)
ACTUATOR_PITCH = 5.0  # pixels


def measured_phases(folder, modulation=5.0):
    """Return the aperture, and a phase for the frame's measured change under each mirror mode."""
    sensor = dp.calibrate_pyramid(np.load(folder / "valid_pixel.npy"), modulation=modulation)
    changes = np.load(folder / f"int_mat_{'_'.join(map(str, MODES))}.npy")
    reconstruct = dp.Reconstructor(sensor, method="linear", difference=True)
    return sensor.aperture > 0, reconstruct(changes.T.reshape(-1, *sensor.frame_shape))


def commanded_shapes(folder, shape):
    """Return each mode's actuator commands, interpolated onto the pupil."""
    actuators = np.hypot(*(np.indices((17, 17)) - 8)) < 8.7
    places = np.broadcast_arrays(*dp.Grid(shape, 1 / ACTUATOR_PITCH).coordinates())
    maps = np.zeros((len(MODES), 17, 17))
    maps[:, actuators] = np.load(folder / "M2C.npy")[:, MODES].T
    return np.array([map_coordinates(np.rot90(one.T, 2), np.add(places, 8)) for one in maps])


def correlations(phases, commands, aperture):
    """Return the correlation over the aperture for each mode."""
    pairs = zip(phases[:, aperture], commands[:, aperture], strict=True)
    return np.array([np.corrcoef(phase, command)[0, 1] for phase, command in pairs])


def without_rim(aperture):
    """Leave out one actuator's width at the rim, where interpolation says least of the mirror."""
    return binary_erosion(aperture, iterations=int(ACTUATOR_PITCH))


def main(data, output):
    aperture, phases = measured_phases(data)
    commands = commanded_shapes(data, aperture.shape)
    scores = correlations(phases, commands, aperture)
    print("correlations:", *(f"{score:.3f}" for score in scores), f"mean {scores.mean():.3f}")
    print(f"without the rim: {correlations(phases, commands, without_rim(aperture)).mean():.3f}")

    figure = Figure(figsize=(11, 3.1), layout="constrained")
    axes = figure.subplots(2, len(MODES), subplot_kw={"xticks": [], "yticks": []})
    box = np.ix_(aperture.any(axis=1), aperture.any(axis=0))
    for row, maps in zip(axes, (commands, phases), strict=True):
        for panel, values in zip(row, maps, strict=True):
            scaled = (values - values[aperture].mean()) / values[aperture].std()
            shown = np.where(aperture, scaled, np.nan)[box]
            image = panel.imshow(shown, cmap="RdBu_r", vmin=-3, vmax=3, interpolation="none")
    for top, bottom, mode, score in zip(*axes, MODES, scores, strict=True):
        top.set_title(f"mode {mode}", fontsize=10)
        bottom.set_xlabel(f"r = {score:.2f}")
    axes[0, 0].set_ylabel("commanded")
    axes[1, 0].set_ylabel("reconstructed")
    figure.colorbar(image, ax=axes, label="value / rms", pad=0.01)
    figure.supxlabel("Data: PAPYRUS bench, from OOPAO (GPL-3.0)", fontsize=8)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "papyrus.png", dpi=76)


if __name__ == "__main__":
    if len(sys.argv) != 2 or "DIFFPHASE_DATA" not in os.environ:
        sys.exit(__doc__)
    main(Path(os.environ["DIFFPHASE_DATA"], "papyrus"), Path(sys.argv[1]))
