"""Each route of `retrieve`, on a smooth 0.3 rad phase under an amplitude that varies by 12%."""

import warnings

import numpy as np
from setting import MASKS, output_folder, print_table

import diffphase as dp
from diffphase.operators import polynomial

GRID = dp.Grid((64, 64), 1 / 64)
NOISE = 0.02  # of each rate's rms


def smooth(seed):
    noise = np.fft.fft2(np.random.default_rng(seed).normal(size=GRID.shape))
    values = np.fft.ifft2(noise * np.exp(-dp.Shape("defocus").evaluate(GRID) / 9)).real
    return (values - values.mean()) / values.std()


def main():
    output_folder(__doc__)
    amplitude, phase = 1 + 0.12 * smooth(1), 0.3 * smooth(2)
    ramps = [polynomial({(1, 0): 1j}), polynomial({(0, 1): 1j})]
    cylinders = [polynomial({(2, 0): 1}), polynomial({(0, 2): 1})]
    cases = [
        *((name, name, {}) for name in MASKS),
        ("quartic", dp.Shape("cone", s=4), {}),
        ("defocus plus a cubic", polynomial({(2, 0): 1, (0, 2): 1, (0, 3): 0.01}), {}),
        (
            "cubic, from a start 10% off",
            polynomial({(3, 0): 1, (0, 3): 1}),
            {"start": phase + 0.03 * smooth(3)},
        ),
        ("two ramps", ramps, {}),
        ("two ramps, `cure`", ramps, {"method": "cure"}),
        ("two cylinders", cylinders, {}),
        ("two cylinders, `cure`", cylinders, {"method": "cure"}),
        ("pyramid, `linear`", "pyramid", {"method": "linear"}),
    ]
    warnings.simplefilter(
        "ignore", dp.PhaseWarning
    )  # The sign of the cubic, the range of `linear`.
    table = []
    for name, shape, options in cases:
        exact = dp.intensity_rate(amplitude * np.exp(1j * phase), shape, GRID)
        noise = (
            NOISE
            * exact.std((-2, -1), keepdims=True)
            * np.random.default_rng(4).normal(size=exact.shape)
        )
        errors = []
        for rate in (exact, exact + noise):
            result = dp.retrieve(amplitude**2, rate, shape, GRID, **options)
            misfit, truth = (np.fft.fft2(p)[~result.unseen] for p in (result.phase - phase, phase))
            errors.append(np.linalg.norm(misfit) / np.linalg.norm(truth))
        table.append([name, *errors])
    print_table(["modulation", "error, exact rates", "error, 2% noise"], table)


if __name__ == "__main__":
    main()
