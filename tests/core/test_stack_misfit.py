"""A stack's model and misfit against their twins, and the gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from diffphase import Grid, reference
from diffphase._tie.noise import StackData
from diffphase._tie.optics import ImagingOptics
from diffphase._tie.padded_grid import PaddedGrid
from diffphase._tie.power_spectra import PowerSpectra
from diffphase._tie.stack_model import StackModel, optical_terms

CHIRPS = np.array([-3.0, 0.5, 2.0])
OPTICS = ImagingOptics(3.0, 0.7, 0.2, steepness=0.8, spherical=0.05, blur=0.3)
STEPS = {"defocus": 0.05, "shift": 0.03, "condenser": 1e-3, "steepness": 0.05, "warp": 2e-3}
STEPS |= {"spherical": 0.02, "blur": 0.03}


def coefficients(image):
    modes = np.fft.rfft2(image, norm="forward").T
    modes[1 : (image.shape[1] + 1) // 2] *= np.sqrt(2)
    return np.ascontiguousarray(modes, np.complex64).view(np.float32)


class Problem:
    def __init__(self, seed, shape=(24, 28), binning=1):
        random = self.random = np.random.default_rng(seed)
        padded = tuple(binning * (n // binning + 7) for n in shape)
        self.grid = grid = PaddedGrid(Grid(shape, (1.2, 1.0)), padded, binning, 1)
        self.images = random.uniform(0.7, 1.3, (3, *shape))
        data = StackData.of(grid, self.images, self.images > 1.28, np.ones(3), 1e-3)
        weights, stripes = np.array([0.7, 1.0, 1.3]), random.uniform(1, 3, data.stripes.shape)
        self.data = replace(data, plane_weights=weights, stripes=stripes)
        spectra = PowerSpectra.first(shape, 1.0)
        self.spectra = replace(spectra, noise=random.normal(0, 0.5, spectra.noise.shape))
        self.pictures = random.normal(0, 0.15, (3, *grid.shape))
        self.terms = optical_terms(OPTICS, CHIRPS) | {
            "images": np.array([coefficients(one) for one in self.pictures]),
            "shift": random.normal(0, 0.5, (3, 2)),
            "flux": random.normal(0, 0.1, 3),
            "warp": np.zeros((3, 2)),
        }
        self.model = model = StackModel(grid, OPTICS, 3, threads=1)
        model.terms, model.absorption_ratio = self.terms, 0.1
        model.background = random.uniform(0, 0.3, (3, *grid.shape)).astype(np.float32)
        model.linearise(self.terms, self.data, self.spectra)

    def evaluate(self, wanted=(), **changes):
        terms = self.terms | {name: self.terms[name] + change for name, change in changes.items()}
        return self.model.evaluate(terms, self.data, wanted)

    def slope(self, name, step):
        ahead, behind = (self.evaluate([name], **{name: sign * step}) for sign in (1, -1))
        return (ahead.misfit + ahead.penalty - behind.misfit - behind.penalty) / 2


def whole_plane(half, columns):
    """A symmetric table over a real transform's (columns, rows), as one in the order of fftfreq."""
    return half[np.minimum(np.arange(columns), columns - np.arange(columns))].T


@pytest.mark.parametrize("seed", range(3))
def test_the_misfit_matches_the_reference(seed):
    problem = Problem(seed)  # The grid is odd: a shift of an even one's last mode has no meaning.
    grid, terms, data, model = problem.grid, problem.terms, problem.data, problem.model
    aberrations, filters, _ = model.transfer
    amplitude = grid.spread(OPTICS.pupil(grid.rings.radius))
    pupils = amplitude * np.exp(1j * np.tensordot(aberrations, OPTICS.pupil_modes(grid.squares), 1))
    phase, absorption, log_gain = problem.pictures
    images = reference.stack_images(
        phase,
        absorption + 0.1 * (phase - phase.mean()),
        [whole_plane(one, grid.shape[1]) for one in pupils],
        [[whole_plane(grid.spread(t), grid.shape[1]) for t in one.T] for one in filters],
        terms["shift"],
    )
    images *= np.exp(log_gain + terms["flux"][:, None, None])
    weights = data.weights * np.sqrt(data.plane_weights)[:, None, None]
    expected = reference.stack_misfit(
        images[:, *grid.window],
        problem.images,
        data.offset,
        weights,
        data.precision(problem.spectra),
    )
    found = problem.evaluate()
    assert found.misfit == pytest.approx(expected, rel=2e-3)
    assert found.penalty == pytest.approx(
        reference.background_penalty(phase, *model.background), rel=1e-4
    )


def disc_of_directions(radius):
    y, x = (np.indices((24, 24)).reshape(2, -1) - 11.5) / 12 * radius
    return np.column_stack([y, x])[np.hypot(y, x) <= radius]


@pytest.mark.parametrize("condenser", [0.0, 0.15, 0.45])
def test_the_transfer_function_matches_the_sum_over_the_source(condenser):
    optics, grid = ImagingOptics(3.0, 0.7, condenser), PaddedGrid(Grid((48, 48)), (48, 48), 1, 1)
    directions = disc_of_directions(condenser) if condenser else [(0, 0)]
    for chirp, table in zip(CHIRPS, optics.transfer(CHIRPS, grid.rings).weak, strict=True):
        z = 4 * np.pi * chirp / optics.wavelength
        expected = reference.weak_object_transfer((48, 48), (1, 1), 3.0, z, 0.7, directions)
        found = whole_plane(grid.spread(table.real) + 1j * grid.spread(table.imag), 48)
        assert np.abs(found - expected).mean() < 0.03 * np.abs(expected).mean() + 1e-3


def test_one_filter_stands_for_a_lamps_directions_on_a_strong_object():
    optics, grid = ImagingOptics(3.0, 0.75, 0.25), PaddedGrid(Grid((63, 63)), (63, 63), 1, 1)
    phase = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(63, 63)), 4, mode="wrap")
    phase, z = (phase - phase.mean()) / phase.std(), 4 * np.pi * CHIRPS / 3.0
    field, directions = np.exp(1j * phase), disc_of_directions(0.25)
    images = np.array(
        [reference.defocused_image(field, (1, 1), 3.0, d, 0.75, directions) for d in z]
    )
    terms = optical_terms(optics, CHIRPS) | {name: np.zeros((3, 2)) for name in ("shift", "warp")}
    terms |= {"flux": np.zeros(3), "images": np.array([coefficients(phase * k) for k in (1, 0, 0)])}
    model, data = StackModel(grid, optics, 3, 1), StackData.of(grid, images, None, np.ones(3), 0)
    model.linearise(terms, data, PowerSpectra.first((63, 63), 1.0))
    model.evaluate(terms, data, ())
    assert model.residuals.std() < 0.04 * images.std()


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(16, 30), st.integers(16, 30), st.sampled_from([1, 2]))
def test_the_gradient_by_the_images(seed, rows, columns, binning):
    problem = Problem(seed, (rows, columns), binning)
    pictures = problem.random.normal(0, 0.003, (3, *problem.grid.shape))
    step = np.array([coefficients(one) for one in pictures])
    gradient = problem.evaluate().gradients["images"].copy()
    typical = np.linalg.norm(gradient) * np.linalg.norm(step) / np.sqrt(step.size / 2)
    assert problem.slope("images", step) == pytest.approx(
        np.vdot(gradient, step), abs=0.01 * typical
    )


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize("name", STEPS)
def test_the_gradient_by_the_instruments_terms(name, binning):
    problem = Problem(1, binning=binning)
    gradient = problem.evaluate([name]).gradients[name]
    step = STEPS[name] * np.sign(gradient)
    assert problem.slope(name, step) == pytest.approx(np.vdot(gradient, step), rel=0.02)
