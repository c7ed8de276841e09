"""Apertures, and stacks that calibrate themselves."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from focus_cases import propagate
from imperfect_microscopes import BOTH, SCOPES, Scope
from sensor_cases import relative_error

import diffphase as dp

LAMP, WORN = SCOPES["lamp, condenser 0.25"], SCOPES["a worn stage, laser"]


def solve(scope, *stated, **options):
    return dp.tie(scope.images, **scope.options(*stated) | options)


@pytest.mark.parametrize("name", SCOPES)
def test_stated_apertures_give_the_phase(name):
    scope = SCOPES[name]
    result = solve(scope, *BOTH)
    error = relative_error(result.phase, scope.phase)
    assert result.converged
    assert error < (0.12 if scope.planes == 3 or scope.kind == "crowded" else 0.08)


@pytest.mark.parametrize("seed", range(3))
def test_an_object_that_is_invisible_in_focus_stays_in_its_place(seed):
    y, x = np.indices((128, 128)) - 64
    cell, z = 1.2 * np.exp(-(((x**2 + y**2) / 30**2) ** 2)), 1.5e-6 * np.arange(-3, 4)
    light = propagate(np.exp(1j * cell), z, 550e-9, 0.16e-6)
    images = np.random.default_rng(seed).poisson(2e4 * light)
    result = dp.tie(images, z, wavelength=550e-9, pixel_size=0.16e-6, method="nonlinear")
    assert np.abs(result.shifts).max() < 0.2
    assert relative_error(result.phase, cell) < 0.02


def test_a_sample_with_no_empty_ground_is_doubted():
    scope = replace(LAMP, kind="confluent")
    with pytest.warns(dp.PhaseWarning, match="may be off"):
        result = solve(scope, *BOTH)
    assert 1 / 3 < result.error / np.std(result.phase - scope.phase) < 3


@pytest.mark.slow
@pytest.mark.parametrize("stated", [(), ("objective_na",)])
@pytest.mark.parametrize("name", SCOPES)
def test_without_apertures_nothing_is_silently_wrong_or_needlessly_doubted(name, stated):
    scope = replace(SCOPES[name], seed=1)
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        result = solve(scope, *stated)
    error = relative_error(result.phase, scope.phase)
    assert error > 0.05 if result.warnings else error < 0.2


def test_an_unstated_condenser_is_estimated():
    result = solve(LAMP, "objective_na")
    assert result.condenser_na == pytest.approx(0.25, abs=0.03)
    assert relative_error(result.phase, LAMP.phase) < 0.05


@pytest.mark.parametrize("name", ["lamp, condenser 0.55", "a ring of light", "laser, oil 1.35"])
def test_ctf_inverts_a_weak_object_through_the_apertures(name):
    scope = replace(SCOPES[name], height=0.05, photons=1e9)
    result = solve(scope, *BOTH, method="ctf", level=True)
    assert relative_error(result.phase, scope.phase) < 0.08


def test_a_picture_of_the_source():
    scope = Scope(condenser=0.45, squeeze=0.4, height=0.3, photons=1e6)
    y, x = np.indices((64, 64)) / 32 - 63 / 64
    pictured = solve(scope, *BOTH, source=np.hypot(y / 0.4, x) <= 1)
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        taken_for_round = solve(scope, *BOTH)
    errors = [relative_error(one.phase, scope.phase) for one in (pictured, taken_for_round)]
    assert errors[0] < min(0.05, errors[1] / 2)


@pytest.mark.filterwarnings("ignore:the phase may be off.*frame's edge")
def test_a_derivative_says_that_the_apertures_cost_detail():
    scope = Scope(planes=3, step=0.6, objective=0.12, condenser=0.1, photons=1e9)
    with pytest.warns(dp.PhaseWarning, match="loses detail"):
        solve(scope, *BOTH, method="exact")


def test_the_stage_and_the_camera_are_found():
    result = solve(WORN, *BOTH)
    # The scale of z stays as it was stated.
    line = np.polynomial.Polynomial.fit(WORN.true_z, 1e6 * result.z, 1)
    assert np.std(1e6 * result.z - line(WORN.true_z)) < np.std(WORN.z - WORN.true_z) / 5
    assert np.abs(result.shifts - WORN.shifts).max() < 0.3
    assert relative_error(np.log(result.gain), np.log(WORN.gain)) < 0.5
    assert np.corrcoef(result.flux, WORN.images.mean(axis=(1, 2)))[0, 1] > 0.95
    assert np.sqrt(np.mean(result.misfit**2)) < 1.3 / np.sqrt(WORN.photons)


@pytest.mark.slow
def test_a_large_regular_array_is_not_lost_in_coarse_bins():
    scope = Scope(planes=13, condenser=0.25, size=128, photons=1e8)
    images = np.random.default_rng(0).poisson(np.tile(scope.images / 1e4, (16, 16)))
    result = dp.tie(images.astype(np.uint16), **scope.options("objective_na"))
    assert relative_error(result.phase, np.tile(scope.phase, (16, 16))) < 0.08


def test_later_stacks_start_from_the_first_ones_instrument():
    scopes = [replace(LAMP, seed=seed) for seed in range(2)]
    solver = dp.TieSolver(LAMP.phase.shape, warm_start=True, **LAMP.options("objective_na"))
    first, later, again = (solver.solve(scope.images) for scope in [*scopes, scopes[0]])
    assert later.iterations < first.iterations / 2
    assert relative_error(later.phase, scopes[1].phase) < 0.05
    np.testing.assert_array_equal(again.phase, first.phase)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"objective_na": 1.3}, "exceeds medium_index"),
        ({"condenser_na": (0.4, 0.2)}, "inner, outer"),
        ({"condenser_na": -0.1}, "from 0 up"),
        ({"source": np.ones((9, 9))}, "needs condenser_na"),
        ({"source": np.triu(np.ones((9, 9))), "condenser_na": 0.3}, "lopsided"),
        ({"objective_na": 0.3, "condenser_na": (0.5, 0.6)}, "dark field"),
        ({"binning": 0}, "at least 1"),
        ({"binning": 40}, "too small"),
        ({"level": np.zeros((96, 96))}, "marks no ground"),
        ({"source_distance": 0.1}, "none can be negative"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        dp.TieSolver((96, 96), **LAMP.options() | options)
