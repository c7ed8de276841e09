"""What the comparisons share. Importing it makes the tests' simulated cases importable."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

import diffphase as dp

# First, since an example may bear the name of the simulation that it runs.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))


def run(main, description, **numbers):
    """Call `main(output, quick, ...)` with the command line's arguments.

    `numbers` are further whole numbers that may follow the folder, with their defaults.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("output", type=Path, help="the folder for results")
    for name, default in numbers.items():
        parser.add_argument(name, type=int, nargs="?", default=default, help=f"default: {default}")
    parser.add_argument("--quick", action="store_true", help="fewer and smaller cases")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    # Methods are taken outside their range on purpose.
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        main(**vars(arguments))


def report(path, header, rows):
    """Print a Markdown table and save it."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    text = "\n".join(lines) + "\n"
    print(text)
    path.write_text(text, encoding="utf-8")


def percent(share):
    return "< 0.01%" if share < 1e-4 else f"{100 * share:.{2 if share < 0.1 else 3}g}%"


def with_photon_noise(frame, aperture, photons, generator):
    """Return the counts for `photons` entering the aperture, or the frame itself for None."""
    return frame if photons is None else generator.poisson(frame * photons / aperture.sum())


class InteractionMatrix:
    """Least squares on every pixel's push-pull response to `modes` (count, ny, nx) of 1 rad rms."""

    def __init__(self, frame_of, modes, poke=0.01):
        def shares(phase):
            frame = frame_of(phase).ravel()
            return frame / frame.sum()

        self._flat = shares(0 * modes[0])
        response = np.array([shares(poke * m) - shares(-poke * m) for m in modes]) / (2 * poke)
        self._inverse = np.linalg.solve(response @ response.T, response)

    def __call__(self, frame):
        """Return the modes' coefficients in radians."""
        return self._inverse @ (frame.ravel() / frame.sum() - self._flat)
