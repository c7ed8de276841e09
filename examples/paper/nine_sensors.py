"""The nine flat masks, without an aperture, each read with the paper's one-step formula."""

import numpy as np
import setting
from setting import FLAT, GRID, MASKS, error, inside, reconstruct

import diffphase as dp


def main():
    folder = setting.output_folder(__doc__)
    phase = setting.wavefront()
    found, errors, table = [], [], []
    for name in MASKS:
        sensor = dp.Sensor(GRID, dp.Shape(name, c=FLAT))
        frame = sensor.measure(phase)
        estimate = reconstruct(sensor, frame)
        unseen = dp.operators.assess(sensor.shape, GRID).unseen
        visible = np.fft.ifft2(np.fft.fft2(phase) * ~unseen).real
        found.append((f"{name} (rad)", inside(estimate), np.abs(phase).max()))
        errors.append((f"{name}: error (rad)", inside(estimate - phase)))
        table.append(
            [name, error(estimate, phase), error(visible, phase), error(estimate, visible)]
        )
        if name == "defocus":
            psi = np.fft.fftshift(sensor.shape.evaluate(GRID))
            data = [("wavefront (rad)", inside(phase)), ("defocus: Ψ", psi), ("I - 1", frame - 1)]
            setting.save_panels(folder / "paper-wavefront.png", [data])
    for title, panels in (("reconstructions", found), ("errors", errors)):
        setting.save_panels(folder / f"paper-{title}.png", [panels[i : i + 3] for i in (0, 3, 6)])
    setting.print_table(
        ["mask", "error", "phase at unseen frequencies", "error at the others"], table
    )


if __name__ == "__main__":
    main()
