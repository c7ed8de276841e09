"""Read a measured pyramid without an interaction matrix, and find where its mirror lies.

    DIFFPHASE_DATA=folder python examples/papyrus.py output-folder

The data are from the PAPYRUS bench, published with OOPAO (github.com/cheritier/OOPAO,
tutorials/PAPYRUS, GPL-3.0). Put its three files in folder/papyrus.
"""

import os
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_erosion

import diffphase as dp

MODES = (1, 5, 10, 20, 30, 50, 80, 100, 150)


def measured_changes(folder, modulation=5.0):
    """Return the sensor, and the frame's measured change under each mirror mode."""
    sensor = dp.calibrate_pyramid(np.load(folder / "valid_pixel.npy"), modulation=modulation)
    changes = np.load(folder / f"int_mat_{'_'.join(map(str, MODES))}.npy")
    return sensor, changes.T.reshape(-1, *sensor.frame_shape)


def actuator_maps(folder):
    """Return each mode's commands on the mirror's own 17 x 17 grid."""
    maps = np.zeros((len(MODES), 17, 17))
    maps[:, np.hypot(*(np.indices((17, 17)) - 8)) < 8.7] = np.load(folder / "M2C.npy")[:, MODES].T
    return maps


def correlations(phases, commands, aperture):
    """Return the correlation over the aperture for each mode."""
    pairs = zip(phases[:, aperture], commands[:, aperture], strict=True)
    return np.array([np.corrcoef(phase, command)[0, 1] for phase, command in pairs])


def main(data, output):
    sensor, changes = measured_changes(data)
    maps, aperture = actuator_maps(data), sensor.aperture > 0
    place = dp.register_mirror(sensor, maps, changes)
    print(
        f"the mirror is {'' if place.mirrored else 'not '}mirrored, turned by "
        f"{np.degrees(place.rotation):.1f} degrees and shifted by {np.round(place.shift, 2)} "
        f"pixels, with {place.scale:.2f} pixels between actuators"
    )
    commands = np.sign(place.gain) * place(maps)
    phases = dp.Reconstructor(sensor, method="linear", difference=True)(changes)
    scores = correlations(phases, commands, aperture)
    print("correlations:", *(f"{score:.3f}" for score in scores), f"mean {scores.mean():.3f}")
    # At the rim, interpolation says least of the mirror's shape.
    inner = binary_erosion(aperture, iterations=round(place.scale))
    print(f"without the rim: {correlations(phases, commands, inner).mean():.3f}")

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
