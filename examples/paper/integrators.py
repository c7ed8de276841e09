"""The cumulative reconstructor against least squares, on an obstructed aperture."""

import timeit
from functools import partial

import numpy as np
from setting import error, output_folder, print_table, save_panels

import diffphase as dp
from diffphase.operators import integrate_gradients

GRID = dp.Grid((256, 256), 1 / 250)
NOISE = 0.2  # of the rms slope
DRAWS = 10
CHOICES = {
    "least squares": {},
    "CuRe, one tile": {"method": "cure", "tile": 256},
    "CuRe, tiles of 32": {"method": "cure", "tile": 32},
    "CuRe, tiles of 8": {"method": "cure"},
}


def main():
    folder = output_folder(__doc__)
    aperture = dp.circular_aperture(GRID, obstruction=0.3)
    y, x = GRID.coordinates()
    phase = np.sin(9 * x + 4 * y) + 6 * x * y + x
    slopes = np.array([4 * np.cos(9 * x + 4 * y) + 6 * x, 9 * np.cos(9 * x + 4 * y) + 6 * y + 1])
    draws = slopes + NOISE * slopes.std() * np.random.default_rng(0).normal(
        size=(DRAWS, *slopes.shape)
    )
    panels, table = [], []
    for name, options in CHOICES.items():
        integrate = partial(integrate_gradients, grid=GRID, aperture=aperture, threads=1, **options)
        noisy = [integrate(draw).phase for draw in draws]
        spread = np.sqrt(np.mean([error(estimate, phase, aperture) ** 2 for estimate in noisy]))
        seconds = min(timeit.repeat(partial(integrate, slopes), number=1, repeat=10))
        exact = error(integrate(slopes).phase, phase, aperture)
        table.append([name, exact, spread, f"{1e3 * seconds:.1f} ms"])
        misfit = noisy[0] - phase + phase[aperture].mean()
        panels.append((f"{name} (rad)", np.where(aperture, misfit, np.nan), 0.03))
    save_panels(folder / "integrators.png", [panels])
    print_table(["method", "error, exact slopes", "error, noisy slopes", "time"], table)


if __name__ == "__main__":
    main()
