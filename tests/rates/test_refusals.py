"""What `retrieve` refuses, and what it warns of."""

import numpy as np
import pytest
from rate_cases import along, cylinders, mismatch, ramps, scene, smooth, true_rates

import diffphase as dp
from diffphase import operators as op

GRID = dp.Grid((32, 36), 1 / 32)
AMPLITUDE, PHASE = scene(GRID.shape, cycles=2)
INTENSITY, FIELD = AMPLITUDE**2, AMPLITUDE * np.exp(1j * PHASE)
RATE = true_rates(FIELD, "cone", GRID)


@pytest.mark.parametrize(
    ("shape", "reason"),
    [
        (lambda xi: 2.0, "constant"),
        (lambda xi: 1 + 0.5j, "constant"),
        (dp.Shape("defocus", c=0), "constant"),
        (dp.Modulation(("defocus", lambda t: t * t)), "constant"),
        (lambda xi: 1e-9 * (3 + xi[0] - 0.7 * xi[1]), "tilt"),
        (dp.Shape(along(0, 1)).evaluate(GRID), "tilt"),
    ],
)
def test_blind_modulations_are_refused(shape, reason):
    assessment = op.assess(shape, GRID)
    assert (assessment.useful, assessment.kind, assessment.unseen.all()) == (False, "blind", True)
    with pytest.raises(ValueError, match=f"cannot see the phase.*{reason}"):
        dp.retrieve(INTENSITY, RATE, shape, GRID)


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ("pyramid", "general"),
        (dp.Shape("cone", s=2), "quadratic"),
        (dp.Shape("cone", s=2.0001), "general"),
        (ramps(2)[:1] * 2, "quadratic"),
        (cylinders(2), "gradients"),
        (along(0, 3), "odd"),
    ],
)
def test_kinds(shape, kind):
    assert op.assess(shape, GRID).kind == kind


def test_a_blind_rate_among_others_is_left_out():
    shapes = [along(0, 1), "cone"]
    assert (
        mismatch(dp.retrieve(INTENSITY, true_rates(FIELD, shapes, GRID), shapes, GRID).phase, PHASE)
        < 1e-6
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"intensity": RATE, "rate": INTENSITY}, "before the rate"),
        ({"intensity": 0 * INTENSITY}, "dark"),
        ({"intensity": FIELD}, "real numbers"),
        ({"intensity": INTENSITY.T}, "has shape"),
        ({"rate": RATE.T}, "last axes"),
        ({"rate": np.where(RATE > 1, np.nan, RATE)}, "NaN"),
        ({"rate": [RATE, RATE]}, "2 rates and one shape"),
        ({"shape": ["cone", "defocus"]}, "one rate for each shape"),
        ({"shape": along(0, 3)}, "starting guess"),
        ({"shape": along(0, 3), "start": 1.0}, "not flat"),
        ({"method": "best"}, "unknown method"),
        ({"method": "tie"}, "quadratic"),
        ({"method": "cure"}, "ramp or a cylinder"),
        ({"method": "fourier", "shape": "defocus"}, "one axis"),
        ({"method": "closed"}, "boundary_values"),
        ({"boundary_values": 0.0}, "one sign"),
        ({"boundary_values": (0, 1), "shape": "defocus"}, "rim is read"),
        ({"aperture": np.zeros(GRID.shape)}, "empty"),
        ({"iterations": 0}, "at least 1"),
        ({"grid": GRID.shape}, "must be a Grid"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"intensity": INTENSITY, "rate": RATE, "shape": "cone", "grid": GRID}
    with pytest.raises((ValueError, TypeError), match=message):
        dp.retrieve(**{**arguments, **changes})


@pytest.mark.parametrize(
    ("shape", "gain", "options"),
    [
        ("cone", 1, {"iterations": 2}),
        ("cone", 5, {}),
        ("zernike", 3, {}),
        (lambda xi: sum(k**2 + 0.5 * k**3 for k in xi), 5, {"iterations": 400}),
        (along(1, 3), 1, {"start": 0.3 * smooth(GRID.shape, 7), "iterations": 400}),
    ],
    ids=["cut short", "saturated", "folded", "false minimum", "odd, from afar"],
)
def test_a_wrong_phase_is_not_called_converged(shape, gain, options):
    rate = true_rates(AMPLITUDE * np.exp(1j * gain * PHASE), shape, GRID)
    with pytest.warns(dp.PhaseWarning):
        result = dp.retrieve(INTENSITY, rate, shape, GRID, **options)
    assert mismatch(result.phase, gain * PHASE) > 0.01
    assert not result.converged
    assert "did not converge" in result.warnings[0]


def test_a_start_resolves_a_saturated_rate():
    rate = true_rates(AMPLITUDE * np.exp(4j * PHASE), "cone", GRID)
    result = dp.retrieve(INTENSITY, rate, "cone", GRID, start=4.05 * PHASE)
    assert result.converged
    assert mismatch(result.phase, 4 * PHASE) < 1e-3


@pytest.mark.parametrize("method", ["auto", "least_squares", "cure"])
def test_swapped_rates_are_reported(method):
    with pytest.warns(dp.PhaseWarning, match="check"):
        dp.retrieve(
            INTENSITY, true_rates(FIELD, ramps(2), GRID)[::-1], ramps(2), GRID, method=method
        )


def test_a_wide_dot_is_reported():
    shape = dp.Shape("zernike", radius=2.5)
    with pytest.warns(dp.PhaseWarning, match="cannot see"):
        dp.retrieve(INTENSITY, true_rates(FIELD, shape, GRID), shape, GRID)


def test_an_aperture_that_cuts_off_light_is_reported():
    with pytest.warns(dp.PhaseWarning):
        result = dp.retrieve(
            INTENSITY, RATE, "cone", GRID, aperture=dp.circular_aperture(GRID, 0.8)
        )
    assert "outside the aperture" in result.warnings[-1]


@pytest.mark.parametrize("size", [2, 3, (1, 8), (8, 1), (2, 2), (3, 1, 4)])
@pytest.mark.parametrize("name", ["cone", "defocus"])
def test_tiny_grids(size, name):
    grid = dp.Grid(size)
    phase = 0.01 * smooth(grid.shape, 0)
    result = dp.retrieve(
        1, true_rates(np.exp(1j * phase), name, grid), name, grid, regularization=0
    )
    assert mismatch(result.phase, phase) < 1e-3


@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
def test_running_out_of_iterations_does_not_hide_a_wrong_unit():
    rate = 1e3 * true_rates(FIELD, "defocus", GRID)
    result = dp.retrieve(INTENSITY, rate, "defocus", GRID, method="tie", iterations=2)
    assert result.codes[:2] == ("not-converged", "wrapped")
