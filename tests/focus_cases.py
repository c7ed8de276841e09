"""Objects and their through-focus images, propagated by plain NumPy on a larger grid."""

from itertools import product

import numpy as np
from scipy import ndimage

FAR_Z = 1e-6 * np.array([-130, -70, -35, -16, -6, -2, 0, 2.5, 7, 18, 40, 75, 130])
FAR_OPTICS = {"wavelength": 650e-9, "pixel_size": 0.3e-6}


def propagate(field, z, wavelength, pixel_size):
    dy, dx = np.broadcast_to(pixel_size, 2)
    square = (
        np.fft.fftfreq(field.shape[0], dy)[:, None] ** 2 + np.fft.fftfreq(field.shape[1], dx) ** 2
    )
    spectrum = np.fft.fft2(field)
    return np.stack(
        [
            np.abs(np.fft.ifft2(spectrum * np.exp(-1j * np.pi * wavelength * d * square))) ** 2
            for d in z
        ]
    )


def mirrored_stack(field, z, wavelength, pixel_size):
    """Images of a field that continues as its mirror image: no light crosses the frame's edge."""
    ny, nx = field.shape
    doubled = np.pad(field, ((0, ny), (0, nx)), mode="symmetric")
    return propagate(doubled, z, wavelength, pixel_size)[:, :ny, :nx]


def bump(shape, centre, width):
    y, x = np.indices(shape)
    return np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / (2 * width**2))


def smooth_object(shape=(96, 128)):
    """A non-periodic phase, level at the edges, and an amplitude from 0.5 to 1.5."""
    y, x = (np.indices(shape) + 0.5) / np.reshape(shape, (2, 1, 1))
    phase = 0.8 * np.cos(np.pi * x) + 0.5 * np.cos(3 * np.pi * y) * np.cos(2 * np.pi * x)
    phase += bump(shape, (0.45 * shape[0], 0.6 * shape[1]), min(shape) / 14)
    return phase, 1 + 0.5 * np.cos(2 * np.pi * y) * np.cos(3 * np.pi * x)


def _cell(shape, centre, radii, angle, generator):
    y, x = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    body = np.clip(1 - (u / radii[0]) ** 2 - (v / radii[1]) ** 2, 0, None) ** 1.2
    grains = sum(
        bump(shape, centre + generator.normal(0, min(radii) / 3, 2), generator.uniform(1.5, 4))
        for _ in range(8)
    )
    return body * (0.75 + 0.3 * bump(shape, centre + 4, min(radii) / 3) + 0.15 * grains)


def cell_object(kind, size=192, seed=0):
    """A field three frames wide, and the slice that is the frame. The phase peaks at 1 rad."""
    generator = np.random.default_rng(seed)
    shape, middle = (3 * size,) * 2, np.full(2, 1.5 * size)
    places = {
        "single": [(0.05, -0.08, 0.27, 0.2)],
        "smooth": [],
        "confluent": [],
        "absorbing": [(-0.1, 0.05, 0.3, 0.18)],
        "cut": [(0.0, -0.1, 0.22, 0.17), (0.35, 0.45, 0.25, 0.16)],
        "crowded": [
            (*generator.uniform(-0.7, 0.7, 2), *generator.uniform(0.08, 0.16, 2)) for _ in range(14)
        ],
    }[kind]
    phase = sum(
        _cell(
            shape,
            middle + size * np.array(place[:2]),
            size * np.array(place[2:]),
            generator.uniform(0, 3),
            generator,
        )
        for place in places
    )
    if kind == "smooth":
        phase = bump(shape, middle - 5, size / 8) + 0.4 * bump(shape, middle + 8, size / 30)
    if kind == "confluent":
        grains = generator.normal(size=shape)
        phase = sum(w**1.5 * ndimage.gaussian_filter(grains, w) for w in (2.5, 6, 12))
        phase -= phase.min()
    frame = np.s_[size : 2 * size, size : 2 * size]
    phase /= phase[frame].max()
    return phase, np.exp(-0.15 * phase * (kind == "absorbing")), frame


def noisy_far_stack(kind, size=192, seed=0, z=FAR_Z):
    """An 8-bit stack with 1.5% noise, and the true phase."""
    phase, amplitude, frame = cell_object(kind, size, seed)
    images = propagate(amplitude * np.exp(1j * phase), z, **FAR_OPTICS)[:, *frame]
    counts = np.random.default_rng(seed).poisson(4000 * images) / 4000 * 240 / images.max()
    return np.clip(np.rint(counts), 0, 255).astype(np.uint8), phase[frame]


def best_solvephase_error(images, phase):
    """The least error of `solvephase.tie` on a far stack, over settings and subsets of planes."""
    import solvephase

    errors = []
    for skipped, order, damping, method in product(
        range(4), (1, 2, 3, 5), (1e-9, 1e-4, 1e-3), ("dct", "fft")
    ):
        used = slice(skipped, len(FAR_Z) - skipped)
        found = solvephase.tie(
            images[used].astype(float),
            FAR_Z[used],
            pitch=FAR_OPTICS["pixel_size"],
            wavelength=FAR_OPTICS["wavelength"],
            derivative="polyfit",
            order=order,
            regularization=damping,
            method=method,
        )
        errors.append(np.std(found.phase - phase) / np.std(phase))
    return min(errors)


def measured_pair(data_folder, name):
    """The images and the arguments of `tie` for "hela" or "microlens"."""
    import tifffile

    ending, z = {"hela": ("tif", 2.5e-6), "microlens": ("tiff", -1e-6)}[name]
    images = np.stack(
        [tifffile.imread(data_folder / name / f"{stem}.{ending}") for stem in ("I0", "Iz")]
    )
    return images, {"z": [0, z], "wavelength": 550e-9, "pixel_size": 0.2325e-6}


def measured_stack(data_folder, name):
    """The images and the arguments of `tie` for "dhm" or "yeast"."""
    import diffphase as dp

    if name == "yeast":
        images = dp.read_images(data_folder / "yeast" / "stack.tif").data
        optics = {"wavelength": 550e-9, "pixel_size": 0.182e-6, "medium_index": 1.33}
        return images, {"z": np.linspace(1.2e-6, -1.2e-6, 5), **optics}
    z = np.array([-100, -50, -20, -10, 0, 10, 20, 50, 100])
    images = dp.read_images([data_folder / "dhm" / f"z{plane}.png" for plane in z]).data
    return images, {"z": 1e-6 * z, "wavelength": 532e-9, "pixel_size": 0.16e-6}


def off_axis_error(data_folder, phase):
    """The error of a phase of "dhm" against its hologram's, which may lie six bins away."""
    truth = np.load(data_folder / "dhm" / "off_axis.npz")["phase"]
    rows, columns = truth.shape
    small = phase.reshape(rows, -1, columns, len(phase) // rows).mean(axis=(1, 3))
    inner = truth[6:-6, 6:-6]
    return min(
        np.nanstd(small[y : y + rows - 12, x : x + columns - 12] - inner) / np.nanstd(inner)
        for y, x in product(range(13), repeat=2)
    )


def lens_curvatures(phase, pixel_size):
    """The r^2 coefficient, in rad/um^2, of a paraboloid on each whole lens of "microlens"."""
    curvatures = []
    for centre in product((312, 635), (333, 652, 975)):
        offsets = np.indices(phase.shape) - np.reshape(centre, (2, 1, 1))
        near = np.hypot(*offsets) < 100
        y, x = 1e6 * pixel_size * offsets[:, near]
        terms = np.column_stack([y * y + x * x, y, x, np.ones_like(x)])
        curvatures.append(np.linalg.lstsq(terms, phase[near])[0][0])
    return curvatures
