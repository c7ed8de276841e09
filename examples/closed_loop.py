"""Calibrate a flawed pyramid from its frames, close its loop from rest, and print Strehl ratios."""

from collections import deque
from dataclasses import replace

import hcipy
import numpy as np
from comparison import InteractionMatrix, report, run
from imperfect_benches import FINE, FLAWED, binned

import diffphase as dp

TELESCOPE, WAVELENGTH = 3.0, 800e-9  # metres
ACTUATORS, MODES = 11, 70
RATE, WIND = 1000, (8.0, 6.0)  # Hz, m/s
DELAY, LEAK = 2, 0.995  # frames; the integrator's memory
GAINS = (0.4, 0.8)
SEEINGS = (0.3, 0.6, 1.0)  # arcseconds at 500 nm

ON_THE_SKY = replace(FLAWED, photons=1e6)
LIT = FLAWED.amplitude > 0
PIXELS = FINE * FLAWED.diameter
PUPIL_GRID = hcipy.make_pupil_grid(PIXELS, TELESCOPE)


def on_bench(field):
    """Return a phase of HCIPy's on the bench's fine grid, without its piston."""
    phase = np.pad(np.reshape(field, (PIXELS, PIXELS)), (len(LIT) - PIXELS) // 2, "edge")
    return phase - phase[LIT].mean()


def mirror_modes():
    """Return the mirror's best-controlled shapes, orthogonal and of 1 rad rms."""
    pitch = TELESCOPE / (ACTUATORS - 1)
    bumps = hcipy.make_gaussian_influence_functions(PUPIL_GRID, ACTUATORS, pitch, crosstalk=0.3)
    pokes = np.array([on_bench(bump) for bump in bumps])
    commands, strengths, _ = np.linalg.svd(pokes[:, LIT], full_matrices=False)
    return np.sqrt(LIT.sum()) * np.tensordot((commands / strengths)[:, :MODES].T, pokes, 1)


def atmosphere(seeing, steps, seed):
    """Return the phase of one frozen von Karman layer at each step."""
    strength = hcipy.Cn_squared_from_fried_parameter(hcipy.seeing_to_fried_parameter(seeing))
    layer = hcipy.InfiniteAtmosphericLayer(PUPIL_GRID, strength, 25.0, np.array(WIND), seed=seed)
    screens = []
    for step in range(steps):
        layer.evolve_until(step / RATE)
        screens.append(on_bench(layer.phase_for(WAVELENGTH)))
    return screens


def strehl(residuals):
    """Return the long-exposure Strehl ratio on the axis, over the second half of a run."""
    settled = np.array(residuals[len(residuals) // 2 :])
    return np.mean(np.abs(np.exp(1j * settled).mean(axis=1)) ** 2)


def close_loop(estimate, modes, screens, gain):
    """Run a leaky integrator on `estimate(frame)`, starting with a flat mirror."""
    if isinstance(estimate, dp.ModalReconstructor):
        estimate.reset()
    commands, residuals = deque([np.zeros(MODES)] * DELAY, maxlen=DELAY), []
    for step, screen in enumerate(screens):
        residual = screen - np.tensordot(commands[0], modes, 1)
        commands.append(LEAK * commands[-1] + gain * estimate(ON_THE_SKY.measure(residual, step)))
        residuals.append(residual[LIT])
    return strehl(residuals)


def contenders(modes):
    """Return each estimator of the modes' coefficients by its name."""
    seen = np.array([binned(mode) for mode in modes])  # on the camera's grid
    commands = np.random.default_rng(0).normal(0, 0.3 / np.sqrt(MODES), (8, MODES))
    commands[0] = 0
    frames = [FLAWED.measure(np.tensordot(one, modes, 1), k) for k, one in enumerate(commands)]
    picture = FLAWED.picture()
    sensor = dp.calibrate_pyramid(picture, frames=frames, phases=np.tensordot(commands, seen, 1))
    drawn = dp.calibrate_pyramid(picture, modulation=0)
    lamp = replace(FLAWED, photons=1e12)
    return {
        f"a measured matrix, from {2 * MODES} frames": InteractionMatrix(lamp.measure, modes),
        "`linear`, from the picture alone": dp.ModalReconstructor(drawn, seen),
        "`linear`, calibrated from 8 frames": dp.ModalReconstructor(sensor, seen),
        "`nonlinear`, calibrated": dp.ModalReconstructor(sensor, seen, method="nonlinear"),
    }


def main(output, quick):
    seeings, gains, steps = (SEEINGS[::2], GAINS[1:], 50) if quick else (SEEINGS, GAINS, 120)
    seeds, modes = range(1 if quick else 3), mirror_modes()
    columns = [[atmosphere(seeing, steps, seed) for seed in seeds] for seeing in seeings]

    def at_best_gain(estimate, skies):
        first, gain = max((close_loop(estimate, modes, skies[0], gain), gain) for gain in gains)
        others = [close_loop(estimate, modes, sky, gain) for sky in skies[1:]]
        return f"{np.mean([first, *others]):.2f} ({gain})"

    def fitting_limit(skies):
        phases, shapes = np.array([np.array(sky)[:, LIT] for sky in skies]), modes[:, LIT]
        residuals = phases - phases @ shapes.T @ shapes / LIT.sum()
        return f"{np.mean([strehl(residual) for residual in residuals]):.2f}"

    rows = [
        (name, *(at_best_gain(estimate, skies) for skies in columns))
        for name, estimate in contenders(modes).items()
    ]
    rows.append(("the mirror's best fit, no delay", *map(fitting_limit, columns)))
    header = ("Strehl ratio (gain)", *(f'seeing {seeing}"' for seeing in seeings))
    report(output / "closed-loop.md", header, rows)


if __name__ == "__main__":
    run(main, __doc__)
