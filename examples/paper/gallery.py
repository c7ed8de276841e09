"""The nine masks, each with the frame that it makes of one wavefront behind a round aperture."""

import numpy as np
from setting import MASKS, output_folder, print_table, save_panels, wavefront

import diffphase as dp

GRID = dp.Grid((288, 288), 1 / 96)
STRONG = {
    "defocus": 0.03,
    "astigmatism": 0.06,
    "riesz": 1.57,
    "zernike": 1.57,
    "four_quadrant": 1.57,
}
PRISM = 4.2  # Each pupil image lies c / (2 pi) diameters from the centre.
CENTRE = np.linspace(-4, 4, 200)  # the frequencies at which Psi is drawn


def main():
    folder = output_folder(__doc__)
    aperture, phase = dp.circular_aperture(GRID), np.pad(wavefront(0.5), 80)
    masks, frames, table = [], [], []
    for name in MASKS:
        shape = dp.Shape(name, c=STRONG.get(name, PRISM))
        frame = dp.Sensor(GRID, shape, aperture).measure(phase)
        centre = shape((CENTRE[:, None], CENTRE))
        masks.append((f"{name}: Ψ", centre))
        frames.append((f"{name}: frame", frame))
        table.append([name, f"{shape.parameters['c']:g}", frame[aperture].sum() / aperture.sum()])
    pairs = [(masks[i : i + 3], frames[i : i + 3]) for i in (0, 3, 6)]
    save_panels(folder / "paper-gallery.png", [row for pair in pairs for row in pair])
    print_table(["mask", "c", "light left inside the pupil"], table)


if __name__ == "__main__":
    main()
