"""The gradient of a stack's misfit against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffphase import Grid
from diffphase._tie import scale as terms_of
from diffphase._tie.optics import Optics
from diffphase._tie.scale import Flatness, Scale

CHIRPS = np.array([-3.0, 0.5, 2.0])
STEPS = {"DEFOCUS": 0.05, "DOWN": 0.03, "ACROSS": 0.03, "FLUX": 0.01, "BLUR": 0.05}


class Problem:
    def __init__(self, seed, shape=(22, 27), binning=1):
        self.random = np.random.default_rng(seed)
        padded = tuple(binning * (n // binning + 7) for n in shape)
        self.scale = scale = Scale(Grid(shape, (1.2, 1.0)), padded, binning, 3, 1)
        images = self.random.uniform(0.7, 1.3, (3, *shape))
        scale.load(images, images > 1.28, np.ones(3), 1e-3)
        optics = Optics(3.0, 0.7, 0.2)
        self.terms = np.zeros((terms_of.TERMS, 3))
        self.terms[[terms_of.DOWN, terms_of.ACROSS]] = self.random.normal(0, 0.5, (2, 3))
        self.terms[terms_of.DEFOCUS], self.terms[terms_of.BLUR] = CHIRPS, optics.spread**2
        self.terms[terms_of.STEEPNESS] = 0.8
        weights = np.array([0.7, 1.0, 1.3])
        self.tables = scale.tables(optics, CHIRPS, weights, Flatness(1e-4, 0.2), 0.1)
        self.x = self.images()

    def images(self):
        noise = self.random.normal(0, 0.15, (3, *self.scale.grid))
        return np.array([self.scale.coefficients(image) for image in noise])

    def cost(self, x, terms, gradient=None, by_terms=None):
        gradient = self.scale.zeros() if gradient is None else gradient
        return sum(self.scale.evaluate(x, gradient, terms, self.tables, 1, by_terms=by_terms))


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(16, 30), st.integers(16, 30), st.sampled_from([1, 2]))
def test_the_gradient_by_the_images(seed, rows, columns, binning):
    problem = Problem(seed, (rows, columns), binning)
    gradient, step = problem.scale.zeros(), 0.02 * problem.images()
    problem.cost(problem.x, problem.terms, gradient)
    ahead, behind = (problem.cost(problem.x + sign * step, problem.terms) for sign in (1, -1))
    typical = np.linalg.norm(gradient) * np.linalg.norm(step) / np.sqrt(step.size)
    assert (ahead - behind) / 2 == pytest.approx(np.vdot(gradient, step).real, abs=0.01 * typical)


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize("name", [*STEPS, "STEEPNESS"])
def test_the_gradient_by_the_planes_terms(name, binning):
    # The grids are odd: a shift of the highest frequency of an even one has no meaning.
    problem, row = Problem(1, (24, 28), binning), getattr(terms_of, name)
    by_terms, step = np.zeros_like(problem.terms), np.zeros_like(problem.terms)
    problem.cost(problem.x, problem.terms, by_terms=by_terms)
    # The planes share the last two.
    signs = 1 if name in ("BLUR", "STEEPNESS") else np.sign(by_terms[row])
    step[row] = STEPS.get(name, 0.05) * signs
    ahead, behind = (problem.cost(problem.x, problem.terms + sign * step) for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(np.vdot(by_terms, step), rel=0.02)
