"""The shared fit, against the closed forms of a linear model with Gaussian noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from diffphase._inference.bases import Cosines, Function, Modes, Pixels
from diffphase._inference.evidence import is_favoured
from diffphase._inference.fit import Schedule, fit
from diffphase._inference.loss import Loss
from diffphase._inference.model import ImageModel
from diffphase._inference.parameters import Gaussian, Parameter, Ridge, Smoothness

SHAPE, NOISE = (26, 26), 0.1
Y, X = np.indices(SHAPE) / 13 - 1
PLANE, BOWL = np.array([1 + 0 * X, X, Y]), np.array([X * X, X * Y])
PATIENT = Schedule(200, negligible=1e-9)


class Picture(ImageModel):
    dtype = np.dtype(float)

    def __init__(self):
        self.terms = {"image": np.zeros(SHAPE)}

    def set_terms(self, terms):
        self.image = terms["image"]

    def forward(self, index):
        return self.image.copy()

    def adjoint(self, index, weights, gradients):
        gradients["image"] += weights


def noisy(image, seed=0, count=1):
    images = image + np.random.default_rng(seed).normal(0, NOISE, (count, *SHAPE))
    return Loss(images, np.ones(images.shape), None, NOISE**2)


@pytest.mark.parametrize("count", [1, 3])
def test_estimates_and_errors_are_those_of_bayesian_regression(count):
    data, std, mean = noisy(X + X * Y, count=count), np.array([1, 0.01, 1, 2, 2]), 0.3
    parameters = {
        "plane": Parameter(Modes(image=PLANE), Gaussian(std[:3], mean)),
        "bowl": Parameter(Modes(image=BOWL), Gaussian(2.0, mean)),
    }
    found = fit(Picture(), data, parameters, PATIENT)
    design = np.concatenate([PLANE, BOWL]).reshape(5, -1)
    covariance = np.linalg.inv(count * design @ design.T / NOISE**2 + np.diag(std**-2))
    best = covariance @ (design @ data.images.sum(axis=0).ravel() / NOISE**2 + mean / std**2)
    assert found.converged
    np.testing.assert_allclose([*found.values["plane"], *found.values["bowl"]], best, atol=1e-7)
    np.testing.assert_allclose(found.uncertainty("bowl").std ** 2, np.diag(covariance)[3:])


def test_errors_count_a_residual_that_is_not_white():
    parameters, misses, claims = {"plane": Parameter(Modes(image=PLANE), Gaussian(9.0))}, [], []
    for seed in range(40):
        data = noisy(0, seed)
        data = replace(data, images=3 * ndimage.uniform_filter(data.images, (1, 2, 2), mode="wrap"))
        found = fit(Picture(), data, parameters, PATIENT)
        misses.append(found.values["plane"])
        claims.append(
            found.uncertainty("plane", residuals=data.residuals(found.terms["image"][None])).std
        )
    white = found.uncertainty("plane").std
    assert np.std(misses / white) > 2.5
    assert np.std(np.divide(misses, claims)) < 1.5


@pytest.mark.parametrize("size", [0.0, 0.2])
def test_an_optional_parameter_is_freed_by_its_evidence(size):
    data = noisy(X + size * X * X)
    parameters = {
        "plane": Parameter(Modes(image=PLANE), Gaussian(1.0)),
        "bowl": Parameter(Modes(image=BOWL), Gaussian(1.0, learned=True, optional=True)),
    }
    found = fit(Picture(), data, parameters, PATIENT, {"bowl": np.ones(2)})
    assert found.values["bowl"].any() == bool(size)
    assert found.values["bowl"][0] == pytest.approx(size, abs=0.03)
    if size:
        plane, bowl = PLANE.reshape(3, -1), BOWL.reshape(2, -1)
        simple = plane.T @ plane + NOISE**2 * np.eye(X.size)
        rich = simple + found.posterior.prior_stds["bowl"][0] ** 2 * bowl.T @ bowl
        odds = [
            stats.multivariate_normal.logpdf(data.images.ravel(), cov=c) for c in (rich, simple)
        ]
        assert found.posterior.evidence["bowl"] == pytest.approx(odds[0] - odds[1], rel=1e-6)


def test_a_model_must_explain_clearly_more_to_be_favoured():
    assert [is_favoured(squares, 1.0) for squares in (0.0, 0.7, 0.9, 1.2)] == [1, 1, 0, 0]


def test_a_bound_holds():
    parameters = {"level": Parameter(Modes(image=PLANE[:1]), Gaussian(1.0, lower=0.0))}
    assert -0.1 < fit(Picture(), noisy(-1), parameters, PATIENT).values["level"][0] <= 0


@pytest.mark.parametrize(
    "parameter",
    [
        Parameter(Pixels("image", SHAPE), Smoothness(X < 2, (1, 1), 0.5, cycles=9, learned=True)),
        Parameter(
            Cosines("image", 26, 26), Ridge(1 / (1 + np.sum(np.indices(SHAPE) ** 2, 0)), True)
        ),
    ],
)
def test_a_learned_prior_removes_noise_from_an_image(parameter):
    truth = np.cos(np.pi * (X + 1)) * np.cos(np.pi * (Y + 1))
    start = {"image": np.zeros(SHAPE)}
    first, second = (
        fit(Picture(), noisy(truth), {"image": parameter}, PATIENT, start) for _ in "ab"
    )
    assert np.std(first.terms["image"] - truth) < 0.6 * NOISE
    assert first.variance == pytest.approx(NOISE**2, rel=0.25)
    np.testing.assert_array_equal(first.values["image"], second.values["image"])
    assert not start["image"].any()


@pytest.mark.parametrize(
    "basis",
    [
        Pixels("image", SHAPE[1:]),
        Modes(image=BOWL[:, 0]),
        Cosines("image", 26, 4),
        Function("image", lambda v: np.exp(v[0] * X) * np.sin(v[1] + Y), (2,), 1e-5),
    ],
)
def test_each_basis_has_its_chain_rule(basis):
    generator = np.random.default_rng(0)
    (values, step), weights = generator.normal(size=(2, *basis.shape)), generator.normal(size=SHAPE)
    ahead, behind = (basis.forward(values + h * step)["image"] for h in (1e-2, -1e-2))
    slope = np.vdot(basis.adjoint(values, {"image": weights}), step)
    assert slope == pytest.approx(np.sum(weights * (ahead - behind)) / 2e-2, rel=1e-3)


@pytest.mark.parametrize("offset", [None, 0.3])
@pytest.mark.parametrize("match_flux", [False, True])
def test_the_losses_derivatives(offset, match_flux):
    generator = np.random.default_rng(0)
    images, model, step, other = generator.normal(1, 1, (4, 2, *SHAPE))
    loss = Loss(images[None], other.clip(0)[None], offset, match_flux=match_flux)
    ahead, behind = (loss.residual(0, model + h * step) for h in (1e-7, -1e-7))
    tangent = loss.tangent(0, model, step)
    np.testing.assert_allclose(tangent, (ahead - behind) / 2e-7, atol=1e-6)
    assert np.vdot(loss.adjoint(0, model, other), step) == pytest.approx(np.vdot(other, tangent))


def test_the_root_evens_out_photon_noise_and_outliers_lose_their_weight():
    light = np.geomspace(20, 2e4, 4)[:, None, None] * np.ones((4, 60, 60))
    counts = np.random.default_rng(0).poisson(light).astype(float)
    loss = Loss(counts, np.ones(light.shape), 3 / 8, variance=0.25)
    np.testing.assert_allclose(loss.residuals(light).std(axis=(1, 2)), 0.5, rtol=0.05)
    counts[0, 0, 0] = 1e6
    weights = replace(loss, images=counts).robust(light).weights
    assert weights[0, 0, 0] < 0.01 < 0.7 < weights.ravel()[1:].min()
