import hcipy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pupil_pictures import HcipyPyramid, drawn, pupil_at, telescope
from scipy import ndimage

from diffphase._calibration.pupils import find_pupils

SHAPE = (150, 200)
CENTRES = np.array([(40.3, 50.8), (37.1, 131.4), (112.6, 53.2), (109.9, 134.5)])


def wrong_share(found, truth):
    return (found != truth).sum() / truth.sum()


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(24, 56), st.floats(0, 0.4))
def test_masks_give_sub_pixel_geometry(seed, diameter, obstruction):
    centres = CENTRES + np.random.default_rng(seed).uniform(-6, 6, (4, 2))
    pupils = find_pupils(drawn(SHAPE, centres, diameter, telescope(obstruction)) > 0.5)
    np.testing.assert_allclose(pupils.centres, centres, atol=0.2)
    assert pupils.diameter == pytest.approx(diameter, abs=0.4)


@pytest.mark.parametrize(("photons", "pixels", "share"), [(200, 0.15, 0.02), (8, 0.5, 0.06)])
def test_uneven_light_background_noise_and_hot_pixels(photons, pixels, share):
    rng, (y, x), aperture = np.random.default_rng(1), np.indices(SHAPE), telescope(0.3, 0.04)
    light = ndimage.gaussian_filter(drawn(SHAPE, CENTRES, 56.4, aperture, (1, 0.5, 1.3, 0.7)), 0.6)
    light = light * (1 + 0.35 * np.sin(x / 17) * np.cos(y / 23)) + 0.3 + 0.3 * x / 200
    picture = rng.poisson(photons * light).astype(np.uint16)
    picture.flat[rng.choice(picture.size, 60)] = 65535
    picture.flags.writeable = False
    pupils = find_pupils(picture)
    np.testing.assert_allclose(pupils.centres, CENTRES, atol=pixels)
    assert wrong_share(pupils.aperture, pupil_at(SHAPE, (74.5, 99.5), 56.4, aperture) > 0.5) < share


@pytest.mark.parametrize(
    ("shape", "centres", "diameter", "aperture"),
    [
        ((84, 84), [(21.2, 21.2), (21.2, 61.8), (61.8, 21.2), (61.8, 61.8)], 40, telescope(0.2)),
        ((40, 44), [(10.2, 11), (10.5, 30.3), (28.7, 11.1), (29, 30.6)], 11, telescope()),
        ((300, 400), CENTRES / 2 + 20, 28, telescope(0.3)),
        (SHAPE, CENTRES, 56, telescope(0.55, 0.12)),
        (SHAPE, CENTRES, 60, hcipy.make_keck_aperture(normalized=True)),
    ],
    ids=["nearly touching", "tiny", "in a corner", "in pieces", "segmented"],
)
def test_unusual_layouts(shape, centres, diameter, aperture):
    pupils = find_pupils(drawn(shape, centres, diameter, aperture))
    np.testing.assert_allclose(pupils.centres, centres, atol=0.1)
    truth = pupil_at(shape, (np.array(shape) - 1) / 2, diameter, aperture)
    assert pupils.aperture[truth > 0.9].mean() > 0.99
    assert not pupils.aperture[truth < 0.1].any()


@pytest.mark.parametrize(
    ("modulation", "separation"), [(0, 1.05), (0, 1.23), (0, 1.5), (1, 1.3), (3, 1.1), (10, 1.3)]
)
def test_diffracted_light_of_hcipy_frames(modulation, separation):
    pyramid = HcipyPyramid(telescope(0.3, 0.05), modulation, separation)
    pupils = find_pupils(pyramid.frame())
    np.testing.assert_allclose(pupils.centres, pyramid.centres, atol=0.1)
    assert pupils.diameter == pytest.approx(40, abs=0.5)
    assert wrong_share(pupils.aperture, pyramid.aperture) < 0.02


def test_exact_copies_of_an_aperture_give_it_back():
    pyramid = HcipyPyramid(telescope(0.3, 0.05))
    copies = [np.roll(pyramid.aperture, (y, x), (0, 1)) for y in (-26, 25) for x in (-24, 29)]
    np.testing.assert_array_equal(find_pupils(sum(copies)).aperture, pyramid.aperture)


def discs(centres, diameters=40, shape=SHAPE):
    y, x = np.indices(shape)
    sizes = np.broadcast_to(diameters, len(centres))
    inside = [np.hypot(y - a, x - b) < d / 2 for (a, b), d in zip(centres, sizes, strict=True)]
    return np.any(inside, axis=0)


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        (np.ones(SHAPE), "blank"),
        (np.full(SHAPE, np.nan), "NaN"),
        (np.ones((3, *SHAPE)), "average"),
        (np.random.default_rng(0).normal(size=SHAPE), "four"),
        (discs(CENTRES[:1]), "four"),
        (discs(CENTRES[:2]), "four"),
        (discs(CENTRES[:3]), "four"),
        (discs([(y, x) for y in (40, 110) for x in (40, 100, 160)]), "holds more"),
        (discs(CENTRES, [40, 40, 40, 47]), "size"),
        (discs([(25, 100), (75, 50), (75, 150), (125, 100)]), "two rows"),
        (discs([(75, x) for x in (30, 76, 122, 168)]), "two rows"),
        (discs(CENTRES - (24, 0)), "cut by the edge|whole"),
        (discs([(y, x) for y in (58, 92) for x in (83, 117)]), "overlap|four"),
    ],
)
def test_other_pictures_are_refused(picture, message):
    with pytest.raises(ValueError, match=message):
        find_pupils(picture)
