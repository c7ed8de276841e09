"""What real images hold besides a phase, and how far a result can be trusted."""

import pickle
import signal
import threading
import time

import numpy as np
import pytest
from focus_cases import bump, propagate
from plate_fields import PLATE_OPTIONS, plate_fields, poisson_phase, stain_correlation
from scipy import ndimage
from sensor_cases import relative_error
from stack_population import FAMILIES, draw
from stack_scores import score, summary

import diffphase as dp

pytestmark = pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")

SHAPE, Z = (112, 112), 5e-6 * np.array([-1, 0, 1])
OPTICS = {"wavelength": 600e-9, "pixel_size": 0.45e-6, "condenser_na": 0}


def cells(seed=0, height=1.2):
    places = np.random.default_rng(seed).uniform(25, 87, (5, 2))
    return height * np.clip(sum(bump(SHAPE, place, 5) for place in places) - 0.05, 0, None)


def photographed(phase, z=Z, photons=2e4, gain=1.0, seed=0):
    light = propagate(np.exp(1j * phase), z, OPTICS["wavelength"], OPTICS["pixel_size"])
    return np.random.default_rng(seed).poisson(photons * light * gain)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("flaw", ["shading", "rows", "columns"])
def test_a_cameras_patterns_are_no_phase(flaw, seed):
    random = np.random.default_rng(seed)
    clouds = ndimage.gaussian_filter(random.normal(size=(3, *SHAPE)), (0, 25, 25))
    patterns = {"shading": clouds / clouds.std(), "rows": random.normal(size=(3, SHAPE[0], 1))}
    patterns["columns"] = patterns["rows"].transpose(0, 2, 1)
    images = photographed(cells(seed), gain=1 + 0.003 * patterns[flaw])
    assert relative_error(dp.tie(images, Z, **OPTICS).phase, cells(seed)) < 0.06


def test_debris_does_not_spoil_the_rest():
    speck = bump(SHAPE, (14, 95), 3)
    images = photographed(cells(), gain=1 - np.multiply.outer([0.5, 0.1, 0.8], speck))
    rest = ndimage.gaussian_filter(speck, 3) < 1e-3
    assert relative_error(dp.tie(images, Z, **OPTICS).phase, cells(), rest) < 0.08


def test_objects_of_both_signs_are_kept():
    phase = cells(0) - cells(3)
    assert relative_error(dp.tie(photographed(phase), Z, **OPTICS).phase, phase) < 0.08


def test_a_plane_that_shows_nothing_is_reported():
    z = 8e-6 * np.arange(-2, 3)
    images = photographed(cells(), z)
    images[0] = photographed(0 * cells(), z)[0]
    result = dp.tie(images, z, **OPTICS)
    assert result.codes
    assert relative_error(result.phase, cells()) < 3 * result.error / cells().std()


def test_an_empty_field_has_an_error():
    result = dp.tie(photographed(0 * cells()), Z, **OPTICS)
    assert result.error > result.phase.std() / 3


def test_saturation_hides_no_other_warning():
    images = photographed(cells(height=0.05), photons=300)
    top = np.percentile(images, 99.5)
    result = dp.tie(images.clip(max=top), Z, saturation=top, **OPTICS)
    assert {"saturated", "noisy"} <= set(result.codes)


def test_a_mask_of_the_cells_is_no_background():
    images = photographed(cells(), Z / 4, 1e7)
    assert "not-levelled" in dp.tie(images, Z / 4, level=cells() > 0, **OPTICS).codes
    assert "not-levelled" not in dp.tie(images, Z / 4, level=cells() == 0, **OPTICS).codes


def test_levelling_keeps_a_flat_cell_beside_a_bead():
    phase = 4 * bump(SHAPE, (35, 40), 2) + 0.4 * bump(SHAPE, (70, 66), 9)
    found = dp.tie(photographed(phase, Z / 10, 1e8), Z / 10, level=True, **OPTICS).phase
    assert found.sum() == pytest.approx(phase.sum(), rel=0.1)


@pytest.fixture(scope="module")
def batch():
    return np.array([photographed(cells(seed), photons=5e3, seed=seed) for seed in range(3)])


def test_a_phase_depends_on_its_own_stack_alone(batch):
    solver = dp.TieSolver(SHAPE, Z, threads=2, **OPTICS)
    alone = [dp.tie(stack, Z, threads=1, **OPTICS) for stack in batch]
    assert {result.method for result in alone} == {"nonlinear"}
    np.testing.assert_array_equal(solver(batch[::-1])[::-1], [one.phase for one in alone])
    np.testing.assert_array_equal(solver(batch[1]), alone[1].phase)


def test_a_warm_start_is_reproducible(batch):
    one, two = (dp.tie(batch, Z, warm_start=True, threads=n, **OPTICS).phase for n in (1, 2))
    np.testing.assert_array_equal(one, two)
    first = pickle.loads(pickle.dumps(dp.tie(batch[0], Z, **OPTICS)))
    np.testing.assert_array_equal(dp.tie(batch[2], Z, warm_start=first, **OPTICS).phase, one[2])
    assert relative_error(one[2], cells(2)) < 0.08
    with pytest.raises(ValueError, match="other images"):
        dp.tie(batch[2], 2 * Z, warm_start=first, **OPTICS)


def test_ctrl_c_ends_the_fits_of_other_threads(request):
    stacks = np.tile(photographed(cells(), 3 * Z), (4, 1, 5, 5))
    solver = dp.TieSolver(stacks.shape[-2:], 3 * Z, threads=2, tolerance=1e-9, **OPTICS)
    # A test run in the background starts with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        solver(stacks)
    assert time.monotonic() - started < 10  # The fits would take minutes.


def test_a_porous_sample_stays_with_paganin_or_does_better():
    grains = ndimage.gaussian_filter(
        np.random.default_rng(3).normal(size=(256, 256)), 3, mode="wrap"
    )
    phase, inner = grains / grains.std() - 15, np.s_[32:-32, 32:-32]
    light = propagate(np.exp((1j + 1 / 400) * phase), [0.08], 1.239842e-6 / 22e3, 0.6e-6)[0]
    image = np.random.default_rng(0).poisson(1e4 * ndimage.gaussian_filter(light, 0.8)[inner])
    options = {"energy": 22e3, "pixel_size": 0.6e-6, "delta_beta": 400, "flat": 1e4}
    auto, plain = (dp.tie(image, [0.08], method=m, **options).phase for m in ("auto", "paganin"))
    assert relative_error(auto, phase[inner]) < 1.05 * relative_error(plain, phase[inner])


def test_more_distances_do_no_harm():
    y, x = np.indices((384, 384)) - 192
    phase = -6 * ndimage.gaussian_filter(
        np.sqrt(np.clip(1 - (x / 36) ** 2 - (y / 28) ** 2, 0, None)), 1
    )
    z, inner = 6e-3 * np.array([1, 1.1, 1.3, 1.6]), np.s_[..., 112:272, 112:272]
    light = propagate(np.exp((1j + 1 / 250) * phase), z, 1.239842e-6 / 18e3, 55e-9)[inner]
    images = np.random.default_rng(0).poisson(1e4 * light)
    options = {"energy": 18e3, "pixel_size": 55e-9, "delta_beta": 250, "flat": 1e4}
    one, four = (
        relative_error(dp.tie(images[:n], z[:n], **options).phase, phase[inner]) for n in (1, 4)
    )
    assert four < min(one + 0.01, 0.06)


def test_a_quick_sample_of_the_population():
    figures = summary([score(draw(family, seed)) for family in FAMILIES for seed in range(4)])
    assert figures["error"] < figures["filter_error"] / 2
    assert max(figures["loses"], figures["silent"]) <= 0.1
    assert max(figures["misjudged"], figures["false_alarm"]) <= 0.3


def test_a_screening_plate_shows_its_cells(data_folder):
    ours, plain = np.transpose(
        [
            [
                stain_correlation(phase, stain)
                for phase in (dp.tie(images, **PLATE_OPTIONS).phase, poisson_phase(images))
            ]
            for images, stain in plate_fields(data_folder).values()
        ]
    )
    assert (ours > plain).all()
    assert np.median(ours) > 0.7
