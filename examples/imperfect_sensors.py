"""Calibrate simulated benches that have flaws, and compare `Result.error` with the true errors.

With DIFFPHASE_DATA set, it also calibrates the measured frame in its folder `subaru`.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from comparison import percent, report, run, with_photon_noise
from imperfect_benches import FLAWED, Bench, binned
from matplotlib.figure import Figure
from sensor_cases import HcipyPyramid, disc, hcipy_zernike_frame, turbulence

import diffphase as dp

BENCHES = {
    "every flaw": FLAWED,
    "flawless": Bench(),
    "three sides, turned": Bench(sides=3, turn=10, resting=0.1),
    "flawless, modulation 2": Bench(modulation=2),
    "every flaw, modulation 2": replace(FLAWED, modulation=2),
    "a source 3 wide": Bench(source=3),
}
SIZES = (0.2, 1.0)  # rad rms


def judge(group, sensor, trials):
    """Yield (group, true error, estimate, whether it warned), errors as shares of the phase."""
    for method in ("nonlinear", "linear"):
        reconstruct = dp.Reconstructor(sensor, method)
        for frame, truth, inside in trials:
            result, size = reconstruct.solve(frame), truth[inside].std()
            error = (result.phase - truth)[inside].std()
            yield group, error / size, result.error / size, bool(result.warnings)


def bench_trials(bench, sensor, photons):
    resting = binned(bench.resting_phase)
    offset = resting - (0 if sensor.reference is None else sensor.reference)
    lit = replace(bench, photons=photons)
    phases = [bench.turbulence(rms, 1) for rms in SIZES]
    return [(lit.measure(p), binned(p) + offset, bench.inside) for p in phases]


def on_bench(name, bench, points):
    """Return the table's row, and add the bench's points."""
    picture = bench.picture()
    drawn = dp.calibrate_pyramid(picture, modulation=bench.modulation, source=bench.source)
    fitted = dp.calibrate_pyramid(picture, frames=bench.frames()[1], dtype="float32")
    for photons in (1e8, 1e6, 1e5):
        points += judge("calibrated", fitted, bench_trials(bench, fitted, photons))
    trials = bench_trials(bench, drawn, 1e8)
    points += judge("from a picture alone", drawn, trials)
    for modulation in (0, 1.3, 3) if bench.modulation or bench.source else (1,):
        wrong = dp.calibrate_pyramid(picture, modulation=modulation, dtype="float32")
        points += judge("wrong or missing modulation", wrong, trials)
    errors = [
        " / ".join(percent(np.median([bench.error(s, rms, k) for k in range(3)])) for rms in SIZES)
        for s in (drawn, fitted)
    ]
    return name, *errors, percent(fitted.calibration.unexplained)


def ideal_points():
    generator, pyramid, pupil = np.random.default_rng(0), HcipyPyramid(32, 96), disc(48, 32)
    zernike = dp.Sensor(dp.Grid((48, 48), 1 / 32), dp.Shape("zernike", c=-np.pi / 2), pupil)
    for sensor, frame_of, sizes in (
        (pyramid.sensor(), pyramid.frame, (0.05, 0.3, 1, 2.5, 5)),
        (zernike, lambda phase: hcipy_zernike_frame(pupil, 32, phase), (0.1, 0.25, 0.5, 1)),
    ):
        inside = sensor.aperture
        phases = [turbulence(inside, 32, rms, 0, cutoff=8) for rms in sizes]
        trials = [
            (with_photon_noise(frame_of(phase), inside, photons, generator), phase, inside)
            for phase in phases
            for photons in (1e4, 1e6, 1e8)
        ]
        yield from judge("HCIPy's pyramid and Zernike", sensor, trials)


def plot(path, points):
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes, ends = figure.subplots(), np.array([0.03, 1000])
    axes.fill_between(ends, ends / 3, ends * 3, color="0.92", label="within a factor of 3")
    for index, group in enumerate(dict.fromkeys(point[0] for point in points)):
        for warned, face in ((True, f"C{index}"), (False, "none")):
            chosen = [point[1:3] for point in points if (point[0], point[3]) == (group, warned)]
            errors = 100 * np.reshape(chosen, (-1, 2)).T
            axes.loglog(*errors, "o", ms=5, c=f"C{index}", mfc=face, label=warned * group)
    for share in (5, 20):
        axes.axvline(share, c="k", lw=0.5)
    axes.set(xlim=ends, ylim=ends, xlabel="true error (% of the phase)", ylabel="Result.error (%)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(title="filled: with a warning", loc="upper left")
    figure.savefig(path, dpi=90)


def main(output, quick):
    points = list(ideal_points())
    benches = list(BENCHES.items())[: 1 if quick else None]
    rows = [on_bench(name, bench, points) for name, bench in benches]
    header = ("bench", "from the picture alone", "with eight frames", "frames unexplained")
    report(output / "imperfect-sensors.md", header, rows)

    true, estimated, warned = np.array([point[1:] for point in points]).T
    counts = (
        len(points),
        percent(np.mean(np.abs(np.log(estimated / true)) < np.log(3))),
        f"{np.sum((true > 0.2) & (warned == 0))} of {np.sum(true > 0.2)}",
        f"{np.sum((true < 0.05) & (warned == 1))} of {np.sum(true < 0.05)}",
    )
    header = ("cases", "within a factor of 3", "over 20% and silent", "under 5% and warned")
    report(output / "sensor-trust.md", header, [counts])
    plot(output / "sensor-trust.png", points)

    if os.environ.get("DIFFPHASE_DATA") and not quick:
        frame = dp.read_images(Path(os.environ["DIFFPHASE_DATA"], "subaru", "wfsref.fits")).data
        calibration = dp.calibrate_pyramid(frame, frames=frame).calibration
        print(calibration)
        calibration.plot(output / "subaru.jpg")


if __name__ == "__main__":
    run(main, __doc__)
