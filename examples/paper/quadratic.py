"""Quadratic modulation, psi = c t 2 pi^2 |xi|^2, under a `peaks` and a Gaussian amplitude."""

import numpy as np
from setting import ALPHA, FLAT, error, output_folder, print_table, save_panels, wavefront

import diffphase as dp
from diffphase import operators

GRID = dp.Grid((128, 128), 1 / 8)
SHAPE = dp.Shape("defocus", c=FLAT * 2 * np.pi**2)


def amplitudes():
    y, x = (axis / 2 for axis in GRID.coordinates())
    peaks = (
        3 * (1 - x) ** 2 * np.exp(-(x**2) - (y + 1) ** 2)
        - 10 * (x / 5 - x**3 - y**5) * np.exp(-(x**2) - y**2)
        - np.exp(-((x + 1) ** 2) - y**2) / 3
    )
    return {"peaks": 1 + peaks / 16, "Gaussian": 0.5 + np.exp(-(x**2 + y**2) / 2)}


def tikhonov(symbol):
    return dp.Multiplier(GRID, np.conj(symbol) / (np.abs(symbol) ** 2 + ALPHA))


def as_printed(intensity, rate):
    """The scalar symbol 2 pi i |xi| twice, and 1 / (2 c I)."""
    inverse = tikhonov(2j * np.pi * dp.Shape("cone").evaluate(GRID))
    return inverse(inverse(rate) / (2 * FLAT * intensity)).real


def corrected(intensity, rate):
    """The same two steps with a true gradient and divergence, and 1 / (c I)."""
    inverse = tikhonov(operators.fractional_laplacian(1).evaluate(GRID))
    partials = [dp.Multiplier(GRID, operators.derivative(alpha)) for alpha in ((1, 0), (0, 1))]
    return inverse(sum(d(d(inverse(rate)) / (FLAT * intensity)) for d in partials))


def main():
    folder = output_folder(__doc__)
    phase, everywhere = wavefront(0.3), np.ones(GRID.shape, bool)
    data, results, table = [], [], []
    for name, amplitude in amplitudes().items():
        field = amplitude * np.exp(1j * phase)
        frames = [np.abs(dp.Modulation(SHAPE).propagate(field, GRID, t)) ** 2 for t in (0, 1)]
        intensity, rate = dp.estimate_rate(frames, [0, 1])
        found = dp.retrieve(intensity, rate, SHAPE, GRID).phase
        exact = dp.retrieve(intensity, dp.intensity_rate(field, SHAPE, GRID), SHAPE, GRID).phase
        phases = as_printed(intensity, rate), corrected(intensity, rate), found, exact
        table.append([name, *(error(estimate, phase, everywhere) for estimate in phases)])
        data.append([(f"{name}: I(1)", frames[1]), ("I(1) - I(0)", rate)])
        misfit, limit = found - phase + phase.mean(), np.abs(phase).max()
        results.append(
            [
                (f"{name}: retrieved (rad)", found, limit),
                ("error", misfit, limit),
                ("error, tight", misfit),
            ]
        )
    firsts = (
        ("true phase (rad)", phase),
        ("ψ at t = 1 (rad)", np.fft.fftshift(SHAPE.evaluate(GRID))),
    )
    rows = [[first, *row] for first, row in zip(firsts, data, strict=True)]
    save_panels(folder / "paper-quadratic.png", rows + results)
    header = ["amplitude", "as printed", "corrected", "`retrieve`", "`retrieve`, exact rate"]
    print_table(header, table)


if __name__ == "__main__":
    main()
