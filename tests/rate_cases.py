"""Fields, modulations and exact propagation for the tests of rates."""

import numpy as np

import diffphase as dp

GRIDS = [dp.Grid(96, 1 / 96), dp.Grid((40, 45), (1 / 40, 1 / 50)), dp.Grid((20, 21, 22), 0.05)]
GRID = GRIDS[1]


def smooth(shape, seed, cycles=3.0):
    """A periodic random map of unit rms, with a Gaussian spectrum about `cycles` wide."""
    mesh = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    squares = sum(k**2 for k in mesh)
    noise = np.fft.fftn(np.random.default_rng(seed).normal(size=shape))
    values = np.fft.ifftn(noise * np.exp(-squares / cycles**2) * (squares > 0)).real
    return values / values.std()


def scene(shape, seed=0, rms=0.3, cycles=3.0):
    """An amplitude that varies by 12% rms, and a phase."""
    return 1 + 0.12 * smooth(shape, 2 * seed + 1, cycles), rms * smooth(shape, 2 * seed, cycles)


def propagated(field, psi):
    return np.fft.ifftn(np.exp(1j * psi) * np.fft.fftn(field))


def differenced(field, psi_at, t, step):
    """dI/dt and dp/dt, by a fourth-order central difference of exact propagation."""
    centre = propagated(field, psi_at(t))
    fields = [propagated(field, psi_at(t + k * step)) for k in (-2, -1, 1, 2)]
    weights = np.array([1, -8, 8, -1]) / (12 * step)
    return (
        np.tensordot(weights, np.abs(fields) ** 2, 1),
        np.tensordot(weights, np.angle(fields / centre), 1),
    )


def true_rates(field, shape, grid):
    """The intensity's rate for a shape, or a list of them, without the package's transforms."""
    if isinstance(shape, list):
        return [true_rates(field, one, grid) for one in shape]
    psi = (shape if isinstance(shape, dp.Shape) else dp.Shape(shape)).evaluate(grid)
    return 2 * np.real(np.conj(field) * np.fft.ifftn(1j * psi * np.fft.fftn(field)))


def mismatch(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def seen_error(result, truth):
    """The relative error over the frequencies that the result claims to see."""
    seen = ~result.unseen
    return mismatch(np.fft.fftn(result.phase)[seen], np.fft.fftn(truth)[seen])


def along(axis, order, factor=1.0):
    """The shape factor (2 pi xi_axis)^order."""
    return lambda xi: factor * (2 * np.pi * xi[axis]) ** order


def ramps(ndim):
    return [along(axis, 1, 1j) for axis in range(ndim)]


def cylinders(ndim):
    return [along(axis, 2) for axis in range(ndim)]


def solve(shape, grid=GRID, *, seed=0, rms=0.3, aperture=True, **options):
    """What `retrieve` makes of a scene's exact rates, and the true phase."""
    amplitude, phase = scene(grid.shape, seed, rms, cycles=2 if grid.ndim == 3 else 3)
    amplitude = amplitude * aperture
    rate = true_rates(amplitude * np.exp(1j * phase), shape, grid)
    return dp.retrieve(amplitude**2, rate, shape, grid, **options), phase
