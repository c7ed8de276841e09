"""The model of two rings and its derivatives, against their plain twins."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffphase import reference
from diffphase._curvature.model import RingModel, Smoothed, Telescope

TELESCOPE, SIZE = Telescope(0.15, 0.0, 1.2, 1.2e-3, 9e-6, 650e-9), 32
LIMIT = 2e-3  # The twin takes the skew of the blur at the highest frequency with the other sign.


def twin(model, terms):
    images = []
    for side, phase, factors in zip((1, -1), terms["phase"], terms["seeing"], strict=True):
        focal, offset = TELESCOPE.focal_length, TELESCOPE.offset
        z = side * focal * (focal - side * offset) / offset
        area = TELESCOPE.wavelength * z * (2 * model.radius / TELESCOPE.diameter) ** 2
        shade, sampling = np.exp(terms["log_amplitude"]), (area, SIZE, model.factor)
        if model.geometric:
            sharp = reference.ray_image(phase, model.amplitude * shade**2, *sampling)
        else:
            sharp = reference.wave_image(model.amplitude * shade * np.exp(1j * phase), *sampling)
        images.append(reference.seeing_image(sharp, factors, TELESCOPE.ring_radius, 3 * SIZE // 2))
    return images + terms["sky"]


def random_terms(model, generator):
    y, x = model.places.imag, model.places.real
    smooth = np.array([y, x, y * x, x * x, y * y * x, np.sin(3 * y + x)])
    return {
        "phase": np.tensordot(generator.normal(0, 0.5, (2, 6)), smooth, 1),
        "log_amplitude": np.tensordot(generator.normal(0, 0.1, 6), smooth, 1),
        "seeing": generator.uniform(0.5, 1, (2, 6)) * [0.2, 0.01, 0.01, 0.005, 0.005, 0.001],
        "sky": generator.normal(0, 0.1, (2, SIZE, SIZE)),
    }


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("geometric", [True, False])
@settings(max_examples=2, derandomize=True, deadline=None)
@given(seed=st.integers(0, 1000))
def test_forward_tangent_and_adjoint(geometric, seed):
    model, generator = (
        RingModel(TELESCOPE, SIZE, 1, geometric=geometric),
        np.random.default_rng(seed),
    )
    terms, steps = random_terms(model, generator), random_terms(model, generator)
    assert distance(model.images(terms, 1)[0], twin(model, terms)) < LIMIT / 10
    weights = generator.normal(size=(2, SIZE, SIZE))
    gradients = {name: np.zeros_like(term) for name, term in terms.items()}
    model.adjoint(0, weights, gradients)
    for name, step in steps.items():
        ahead, behind = (twin(model, terms | {name: terms[name] + h * step}) for h in (1e-4, -1e-4))
        slope = (ahead - behind) / 2e-4
        assert distance(model.tangents(terms, [{name: step}])[0], slope) < LIMIT
        miss = np.vdot(gradients[name], step) - np.vdot(weights, slope)
        assert abs(miss) < 3 * LIMIT * np.linalg.norm(slope)


def test_the_smoothed_model_has_its_adjoint():
    model, generator = RingModel(TELESCOPE, SIZE, 1, geometric=True), np.random.default_rng(0)
    smoothed = Smoothed(model, generator.random((2, SIZE, SIZE)) > 0.1, 2.5)
    terms, step = random_terms(model, generator), random_terms(model, generator)
    (slope,) = smoothed.tangents(terms, [step])
    gradients = {name: np.zeros_like(term) for name, term in terms.items()}
    smoothed.adjoint(0, slope, gradients)
    total = sum(np.vdot(gradients[name], step[name]) for name in terms)
    assert total == pytest.approx(np.vdot(slope, slope), rel=1e-4)
