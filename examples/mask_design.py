"""Design a mask for photon noise from a Zernike dot, and show what that costs in range."""

import numpy as np
from comparison import percent, report, run
from matplotlib.figure import Figure
from scipy.optimize import minimize
from sensor_cases import relative_error, turbulence

import diffphase as dp

PIXELS = 20  # across the pupil
GRID = dp.Grid((4 * PIXELS, 4 * PIXELS), 1 / PIXELS)
APERTURE = dp.circular_aperture(GRID)
POKE = 1e-4  # rad rms
STRAY = 1e-4  # of the incoming flux density, so that no gain rests on a perfectly black pixel


def sine_waves(cycles, generator):
    """Return waves of 1 rad rms with these cycles a pupil, in random directions and places."""
    y, x = GRID.coordinates()
    angle, start = generator.uniform(0, 2 * np.pi, (2, len(cycles), 1, 1))
    along = y * np.sin(angle) + x * np.cos(angle)
    waves = np.sin(2 * np.pi * cycles[:, None, None] * along + start)
    waves -= waves[:, APERTURE].mean(axis=1)[:, None, None]
    return waves / waves[:, APERTURE].std(axis=1)[:, None, None]


def responses(sensor, waves):
    """Return each wave's dI / I, and its sensitivity: the norm of dI / sqrt(I) for unit flux."""
    flat = sensor.measure(np.zeros(GRID.shape)) + STRAY
    changes = np.array([sensor.measure(POKE * w) - sensor.measure(-POKE * w) for w in waves])
    contrasts = changes / (2 * POKE * flat)
    return contrasts, np.sqrt((contrasts**2 * flat).sum(axis=(1, 2)) / APERTURE.sum())


def loss(psi, waves):
    """Return minus the mean sensitivity, and its gradient by the chain rule through each frame."""
    sensor = dp.Sensor(GRID, psi.reshape(GRID.shape), APERTURE)
    contrasts, sensitivities = responses(sensor, waves)
    pulls = contrasts / (sensitivities[:, None, None] * APERTURE.sum() * len(waves))
    gradient = sensor.gradient(np.zeros(GRID.shape), -(pulls * contrasts).sum(axis=0) / 2).psi
    for wave, pull in zip(waves, pulls / (2 * POKE), strict=True):
        gradient += sensor.gradient(POKE * wave, pull).psi - sensor.gradient(-POKE * wave, pull).psi
    return -sensitivities.mean(), -gradient.ravel()


def linear_errors(sensor, amplitudes):
    """Return the mean error of the linear reconstruction on turbulence of each rms."""
    reconstruct = dp.Reconstructor(sensor, "linear")
    shapes = [turbulence(APERTURE, PIXELS, 1, seed, cutoff=6) for seed in range(4)]

    def error(phase):
        return relative_error(reconstruct(sensor.measure(phase)), phase, APERTURE)

    return [np.mean([error(rms * shape) for shape in shapes]) for rms in amplitudes]


def main(output, quick):
    generator = np.random.default_rng(0)
    trained, unseen = (sine_waves(np.linspace(2, 6, n), generator) for n in (24, 40))
    dot = dp.Shape("zernike", c=np.pi / 2).evaluate(GRID)
    options = {"maxiter": 15 if quick else 40}
    best = minimize(loss, dot.ravel(), (trained,), "L-BFGS-B", jac=True, options=options).x

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    *masks, by_cycles, by_size = figure.subplots(1, 4)
    cycles, amplitudes = np.arange(0.5, 9.1, 0.5), (0.03, 0.1, 0.2, 0.3, 0.5, 0.8)
    rows = []
    for axes, name, psi in zip(masks, ("Zernike dot", "designed"), (dot, best), strict=True):
        psi = psi.reshape(GRID.shape)
        sensor = dp.Sensor(GRID, psi, APERTURE)
        errors = linear_errors(sensor, amplitudes)
        rows.append((name, f"{responses(sensor, unseen)[1].mean():.2f}", *map(percent, errors)))
        edges = np.array([-1, 1, 1, -1]) * PIXELS / 2 - PIXELS / GRID.shape[0] / 2
        image = axes.imshow(np.fft.fftshift(psi), "RdBu_r", vmin=-2.5, vmax=2.5, extent=edges)
        axes.set(title=name, xlabel="λ/D", xlim=(-7, 7), ylim=(7, -7))
        curve = responses(sensor, sine_waves(cycles.repeat(6), generator))[1]
        by_cycles.plot(cycles, curve.reshape(-1, 6).mean(axis=1), label=name)
        by_size.plot(amplitudes, 100 * np.array(errors), "o-")
    figure.colorbar(image, ax=masks, label="Ψ (rad)")
    by_cycles.axhline(2, color="0.5", linestyle=":", label="limit")
    by_cycles.set(xlabel="cycles a pupil", ylabel="sensitivity", ylim=(0, 2.1))
    by_cycles.legend()
    by_size.set(xlabel="phase (rad rms)", ylabel="error of linear (%)", ylim=(0, None))
    figure.savefig(output / "mask-design.png", dpi=80)
    header = ("mask", "sensitivity", *(f"{rms} rad" for rms in amplitudes))
    report(output / "mask-design.md", header, rows)


if __name__ == "__main__":
    run(main, __doc__)
