"""A flat that fields share, against the shading that was simulated and on a measured plate."""

import functools

import numpy as np
import pytest
from focus_cases import mirrored_stack
from plate_fields import plate_fields, poisson_phase, stain_correlation
from scipy import ndimage
from specimens import PLACES, SPECIMENS, texture

import diffphase as dp

Z, OPTICS = 1e-6 * np.array([-2, 0, 2]), {"wavelength": 550e-9, "pixel_size": 0.4e-6}
PHOTONS, PART = 5e4, np.s_[..., :128, :144]
SPARSE, CONFLUENT = "specks", "confluent cells"


@functools.cache
def ideal(specimen):
    """The phases of 16 fields, and their stacks in even light."""
    rng = np.random.default_rng(1)
    phases = [ndimage.gaussian_filter(SPECIMENS[specimen](rng)[PART], 1.5) for _ in range(16)]
    return phases, np.array([mirrored_stack(np.exp(1j * p), Z, **OPTICS) for p in phases])


def plate(specimen, count, shading):
    """The stacks, under vignetting and each plane's own `shading`, and the true flat."""
    rng = np.random.default_rng(2)
    own = 1 + shading * np.array([texture(rng, 25)[PART] for _ in Z])
    flat = PHOTONS * own * (1 - np.sum(PLACES[PART] ** 2, axis=0) / 400**2)
    return rng.poisson(flat * ideal(specimen)[1][:count]), flat


def error(specimen, stacks, flat):
    """Of the first two fields' phases, with no long period dropped."""
    options = {"method": "uniform", "regularization": None, "threads": 1}
    found = dp.tie(stacks[:2], Z, flat=flat, **options, **OPTICS).phase
    true = np.array(ideal(specimen)[0][:2])
    return np.mean(np.std(found - true, axis=(1, 2)) / true.std(axis=(1, 2)))


def unevenness(flat, true):
    return np.std(flat / true, axis=(1, 2)).max()


pytestmark = pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")


@pytest.mark.parametrize("specimen", [SPARSE, CONFLUENT])
@pytest.mark.parametrize(("count", "limit"), [(4, 0.3), (16, 0.15)])
def test_each_planes_shading_leaves_the_phase(specimen, count, limit):
    stacks, _ = plate(specimen, count, 0.003)
    assert error(specimen, stacks, dp.shared_flat(stacks)) < limit * error(specimen, stacks, None)


@pytest.mark.parametrize("specimen", [SPARSE, CONFLUENT])
@pytest.mark.parametrize("count", [2, 3, 6, 16])
def test_no_field_is_printed_into_another(specimen, count):
    stacks, true = plate(specimen, count, 0)
    flat = dp.shared_flat(stacks)
    assert error(specimen, stacks, flat) < error(specimen, stacks, true) + 0.02
    assert unevenness(flat, true) < unevenness(np.median(stacks, axis=0), true) / 2


def test_dust_and_columns_are_kept_and_one_fields_debris_is_not():
    stacks, true = plate(SPARSE, 12, 0)
    y, x = np.indices(true.shape[1:])
    columns = 1 + 0.01 * np.random.default_rng(3).normal(size=x.shape[1])
    camera = columns * (1 - 0.2 * np.exp(-((y - 40) ** 2 + (x - 90) ** 2) / 30))
    stacks = stacks * camera * np.linspace(0.8, 1.2, 12)[:, None, None, None]
    stacks[5, :, 70:100, 20:50] *= 0.2
    flat = dp.shared_flat(stacks)
    assert unevenness(flat, true * camera) < 0.003
    assert abs(flat / (true * camera) - 1).max() < 0.03


def test_the_dark_is_in_the_flat_as_it_was_given():
    stacks, _ = plate(SPARSE, 4, 0.003)
    darks = np.random.default_rng(4).integers(500, 900, (5, *stacks.shape[2:]))
    flat = dp.shared_flat(stacks + darks.mean(axis=0), dark=darks)
    assert flat - darks.mean(axis=0) == pytest.approx(dp.shared_flat(stacks), rel=1e-5)


def test_faulty_and_missing_pixels_do_not_spread():
    stacks = plate(SPARSE, 6, 0.003)[0].astype(np.float32)
    clean = dp.shared_flat(stacks)
    stacks[..., 30, 40] *= 5
    stacks[..., 60, :] = stacks[2, 1, 80:83, 10:14] = np.nan
    before = stacks.copy()
    flat = dp.shared_flat(stacks.reshape(2, 3, *stacks.shape[1:]))
    assert np.array_equal(stacks, before, equal_nan=True)
    assert np.array_equal(np.isnan(flat), np.isnan(stacks[0]))
    assert np.nanmax(abs(flat / clean - 1)) < 0.003


def test_a_field_stop_stays_dark():
    stacks, true = plate(SPARSE, 6, 0)
    lit = np.hypot(*(np.indices(true.shape[1:]) - 64)) < 50
    flat = dp.shared_flat(stacks * lit) / true
    assert flat[:, ~lit].max() < 0.05
    assert abs(flat[:, lit] - 1).max() < 0.05


@pytest.mark.parametrize(
    ("stacks", "dark", "message"),
    [
        (np.ones((3, 8, 8)), None, "at least two fields"),
        (np.ones((1, 1, 3, 8, 8)), None, "at least two fields"),
        (np.ones((2, 3, 8, 8)), np.ones((8, 9)), "dark has shape"),
        (np.ones((2, 3, 8, 8)), 1, "plane 0 of field 0 holds no light"),
        ([np.ones((3, 8, 8)), np.full((3, 8, 8), np.nan)], None, "field 1 holds no light"),
        ([np.ones((3, 8, 8)), np.ones((3, 8, 9))], None, "differ in shape"),
    ],
)
def test_refusals(stacks, dark, message):
    with pytest.raises(ValueError, match=message):
        dp.shared_flat(stacks, dark=dark)


def test_four_measured_fields_give_their_dust_and_none_of_their_cells(data_folder):
    stacks, stains = zip(*plate_fields(data_folder).values(), strict=True)
    flat = dp.shared_flat(stacks)
    for stack, stain in zip(stacks, stains, strict=True):
        plain, evened = (poisson_phase(images) for images in (stack, stack / flat))
        assert stain_correlation(evened, stain) > stain_correlation(plain, stain) - 0.01
    # The fourth field has no part in this flat, yet must hold all of its pattern, fine or coarse.
    three = dp.shared_flat(stacks[:3])
    for scale in (1, 8):
        foretold, seen = (
            ndimage.gaussian_laplace(one[1] / one[1].mean(), scale) for one in (three, stacks[3])
        )
        assert np.vdot(seen, foretold) / np.vdot(foretold, foretold) == pytest.approx(1, abs=0.3)
