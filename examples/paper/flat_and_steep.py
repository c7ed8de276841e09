"""The paper's formula suits a flat pyramid and fails on a steep one."""

import numpy as np
import setting
from setting import FLAT, GRID, error, inside, reconstruct

import diffphase as dp

METHODS = ("filter", "transfer", "nonlinear")


def main():
    folder = setting.output_folder(__doc__)
    phase = setting.wavefront()
    limit, rows, table = np.abs(phase).max(), [], []
    for c in (FLAT, 0.03, 0.1, 0.3, 1.0):
        sensor = dp.Sensor(GRID, dp.Shape("pyramid", c=c))
        frame = sensor.measure(phase)
        estimates = [reconstruct(sensor, frame, method) for method in METHODS]
        table.append([f"{c:g}", *(error(estimate, phase) for estimate in estimates)])
        rows.append(
            [
                (f"c = {c:g}: I - 1", frame - 1),
                ("filter (rad)", inside(estimates[0]), limit),
                ("error (rad)", inside(estimates[0] - phase), limit),
            ]
        )
    setting.save_panels(folder / "paper-flat-and-steep.png", [rows[0], rows[-1]])
    setting.print_table(["c", *(f"`{method}`" for method in METHODS)], table)


if __name__ == "__main__":
    main()
