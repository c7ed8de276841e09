"""Levelling, dry mass, binning and the direction of z."""

import numpy as np
import pytest
from focus_cases import FAR_OPTICS, cell_object, mirrored_stack, propagate
from sensor_cases import relative_error

import diffphase as dp

Z = 1e-6 * np.array([-0.5, 0, 0.5])
WIDE, _, FRAME = cell_object("single", 96)
CELL, EMPTY = WIDE[FRAME], WIDE[FRAME] < 1e-3
BEND = np.tensordot([0.4, 0.7], np.cos(np.pi * (np.indices((96, 96)) + 0.5) / 96), 1)


def stack(phase=WIDE, z=Z):
    return propagate(np.exp(1j * phase), z, **FAR_OPTICS)[:, *FRAME]


@pytest.mark.parametrize("level", [True, EMPTY], ids=["found", "given"])
def test_a_bent_ground_becomes_flat_and_zero(level):
    images = mirrored_stack(np.exp(1j * (CELL + BEND)), Z, **FAR_OPTICS)
    result = dp.tie(images, Z, level=level, **FAR_OPTICS)
    assert np.abs(result.phase - CELL).max() < 0.04
    assert CELL[result.ground].max() < 0.02


@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
def test_auto_keeps_a_bend_that_the_images_show():
    bent = CELL + 0.7 * np.cos(2 * np.pi * (np.arange(96) + 0.5) / 96)
    images = mirrored_stack(np.exp(1j * bent), Z, **FAR_OPTICS)
    phase = dp.tie(np.random.default_rng(0).poisson(1e7 * images), Z, **FAR_OPTICS).phase
    assert relative_error(phase, bent) < 0.05


def test_a_cells_dry_mass():
    density = dp.tie(stack(), Z, level=True, **FAR_OPTICS).dry_mass_density()
    picograms = 1e15 * density.sum() * FAR_OPTICS["pixel_size"] ** 2
    assert picograms == pytest.approx(CELL.sum() * 0.3**2 * 0.65 / (2 * np.pi * 0.18), rel=0.03)


def test_binning_averages_the_phase():
    result = dp.tie(stack(), Z, binning=2, level=EMPTY, **FAR_OPTICS)
    assert result.pixel_size == pytest.approx((0.6e-6, 0.6e-6))
    assert np.abs(result.phase - CELL.reshape(48, 2, 48, 2).mean(axis=(1, 3))).max() < 0.03


def test_pits_name_the_flag_that_reverses_z():
    with pytest.warns(dp.PhaseWarning, match="pits.*--reverse-z"):
        dp.tie(stack(), -Z, **FAR_OPTICS)


def test_pits_are_named_beside_another_doubt():
    with pytest.warns(dp.PhaseWarning) as caught:
        dp.tie(stack(), -Z, method="nonlinear", iterations=20, tolerance=1e-9, **FAR_OPTICS)
    said = " ".join(str(one.message) for one in caught)
    assert "did not converge" in said
    assert "--reverse-z" in said
