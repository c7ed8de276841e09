import numpy as np
import pytest
from sensor_cases import disc

import diffphase as dp

PUPIL = disc(80, 30)
SENSOR = dp.Sensor(dp.Grid((80, 80), 1 / 30), dp.Shape("pyramid", c=4.0), PUPIL, "between", 2.0)


def shapes(place):
    """Five functions of a place on the mirror, as x + i y in pupil radii."""
    x, y = place.real, place.imag
    bumps = [np.exp(-8 * abs(place - centre) ** 2) for centre in (0.5, -0.3 + 0.4j)]
    return np.array([*bumps, np.sin(4 * x + y), x * y**2, np.cos(2 * x - 3 * y + 1)])


def responses(phases):
    return (SENSOR.measure(1e-3 * phases) - SENSOR.measure(-1e-3 * phases)) / 2e-3


def places(size, radius):
    y, x = np.indices((size, size)) - (size - 1) / 2
    return (x + 1j * y) / radius


@pytest.mark.parametrize(
    ("shift", "rotation", "scale", "mirrored"),
    [((1.2, -0.7), 0.05, 1.04, False), ((-0.5, 2.0), 2.0, 0.93, True)],
)
def test_a_mirrors_place_is_found(shift, rotation, scale, mirrored):
    own = (places(80, 15) - complex(*shift[::-1]) / 15) * np.exp(-1j * rotation) / scale
    true = shapes(-own.conj() if mirrored else own)
    maps = shapes(places(25, 10))
    place = dp.register_mirror(SENSOR, maps, responses(-2 * true))
    assert place.mirrored == mirrored
    assert place.shift == pytest.approx(shift, abs=0.1)
    assert (place.rotation, place.scale) == pytest.approx((rotation, 1.5 * scale), abs=0.01)
    assert place.gain == pytest.approx(-2, rel=0.03)
    assert np.abs(place(maps) - true)[:, PUPIL].max() < 0.03


def test_responses_of_other_modes_are_reported():
    unrelated = dp.zernike_modes(PUPIL, 45)[40:]
    with pytest.warns(dp.PhaseWarning, match="poorly"):
        dp.register_mirror(SENSOR, shapes(places(80, 15)), responses(unrelated))


def test_symmetric_modes_are_reported():
    rings = np.array([np.cos(k * abs(places(80, 15)) ** 2) for k in (2, 5)])
    with pytest.warns(dp.PhaseWarning, match="symmetric"):
        dp.register_mirror(SENSOR, rings, responses(rings))


def test_each_mode_needs_a_response():
    maps = shapes(places(80, 15))
    with pytest.raises(ValueError, match="one change of the frame for each"):
        dp.register_mirror(SENSOR, maps, responses(maps[:2]))


@pytest.mark.parametrize(("degrees", "direction"), [(0, 0.0), (20, 0.4), (35, -1.2)])
def test_a_mirror_seen_obliquely(degrees, direction):
    along = places(80, 15) * np.exp(-1j * direction)
    squeeze = np.cos(np.radians(degrees))
    true = shapes((along.real + 1j * along.imag / squeeze) * np.exp(1j * (direction - 0.5)))
    maps = shapes(places(33, 12))
    place = dp.register_mirror(SENSOR, maps, responses(true))
    assert place.stretch == pytest.approx(1 / squeeze, abs=0.01 if degrees else 0)
    assert (place.stretch_angle, place.rotation) == pytest.approx((direction, 0.5), abs=0.05)
    assert np.abs(place(maps) - true)[:, PUPIL].max() < 0.05


@pytest.mark.parametrize("cut", [False, True])
def test_a_piston_among_the_maps_changes_nothing(cut):
    maps = shapes(places(25, 10)) * (disc(25, 22) if cut else 1)
    changes = responses(shapes(places(80, 15) * np.exp(-0.3j)))
    noise = np.random.default_rng(0).normal(0, 0.01, (1, 80, 80))
    without = dp.register_mirror(SENSOR, maps, changes)
    place = dp.register_mirror(SENSOR, [np.ones((25, 25)), *maps], [*noise, *changes])
    assert place.correlations == pytest.approx([0, *without.correlations], abs=1e-3)
    assert np.abs(place(maps) - without(maps))[:, PUPIL].max() < 0.01
