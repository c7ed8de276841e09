"""A flat pyramid's frame, read with the formula of the defocus sensor."""

import numpy as np
import setting
from setting import FLAT, GRID, PUPIL, error, inside, reconstruct

import diffphase as dp


def main():
    folder = setting.output_folder(__doc__)
    phase = setting.wavefront()
    pyramid, defocus = (dp.Sensor(GRID, dp.Shape(name, c=FLAT)) for name in ("pyramid", "defocus"))
    frame = pyramid.measure(phase)
    same = reconstruct(defocus, frame)
    gain = np.polyfit(same[PUPIL], phase[PUPIL], 1)[0]
    estimates = {
        "pyramid's formula": reconstruct(pyramid, frame),
        "defocus, same c": same,
        f"defocus, best c = {FLAT / gain:.2g}": gain * same,
    }
    limit = np.abs(phase).max()
    rows = [
        [(name, inside(estimate), limit) for name, estimate in estimates.items()],
        [("error (rad)", inside(estimate - phase), limit) for estimate in estimates.values()],
    ]
    setting.save_panels(folder / "paper-pyramid-as-defocus.png", rows)
    table = [
        [name, error(estimate, phase), np.corrcoef(estimate[PUPIL], phase[PUPIL])[0, 1]]
        for name, estimate in estimates.items()
    ]
    setting.print_table(["read with", "error", "correlation"], table)


if __name__ == "__main__":
    main()
