"""`Sensor.jacobian` and `Sensor.gradient` against finite differences of `Sensor.measure`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sensor_cases import disc, turbulence

import diffphase as dp

GRID = dp.Grid((20, 24), 1 / 10)


def plugin(xi, *, bend=0.2, slopes=(2.0, 1.5), loss=0.1, folds: int = 2):
    y, x = xi
    return slopes[0] * np.abs(y) + slopes[1] * np.abs(x) + bend * y * x + 1j * loss * x**folds


def random_case(seed):
    """Return a Sensor's arguments with a random choice of every feature, a phase and weights."""
    generator = np.random.default_rng(seed)
    uniform = generator.uniform

    def either(*choices):
        return choices[generator.integers(len(choices))]

    shapes = [dp.Shape(plugin), dp.Shape("cone", c=2.0, s=1.1)]
    binning = either(1, 2)
    pixels = (20 // binning, 24 // binning)
    detector = dp.Detector(
        binning=binning,
        blur=either(0, 0.7),
        shift=either((0, 0), (0.4, -1.2)),
        gain=either(None, uniform(0.5, 1, pixels)),
        background=either(0, 0.1),
        bad_pixels=either(None, uniform(size=pixels) < 0.1),
    )
    options = {
        "shape": either(shapes, shapes[0]),
        "aperture": np.pad(disc(12, 10), [(3, 5), (7, 5)]) * uniform(0.5, 1, GRID.shape),
        "apex": either("pixel", "between"),
        "modulation": either(0, uniform(-1, 1, (2, 2))),
        "source": either(0, uniform(0.1, 1, (2, 3))),
        "wavelengths": either(None, [5e-7, 7e-7]),
        "reference": either(None, uniform(-1, 1, GRID.shape)),
        "stop": either(None, 4.1),
        "wrap": either(True, False),
        "subsample": either(1, 2),
        "oversample": either(2, 3),
        "detector": detector,
    }
    sensor = dp.Sensor(GRID, **options)
    return options, sensor, uniform(-1, 1, GRID.shape), generator.normal(size=sensor.frame_shape)


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


def merit(options, phase, weights, **changes):
    return np.vdot(weights, dp.Sensor(**{"grid": GRID} | options | changes).measure(phase))


seeds = given(st.integers(0, 9999))


@settings(max_examples=20)
@seeds
def test_jacobian_its_transpose_and_the_phases_gradient(seed):
    _, sensor, phase, weights = random_case(seed)
    step, jacobian = np.cos(phase * 99), sensor.jacobian(phase)
    change, back = jacobian @ step.ravel(), jacobian.T @ weights.ravel()
    truth = slope(lambda h: sensor.measure(phase + h * step)).ravel()
    np.testing.assert_allclose(change, truth, atol=1e-7 * np.abs(truth).max())
    assert np.vdot(back, step) == pytest.approx(np.vdot(weights, change), rel=1e-9)
    np.testing.assert_allclose(sensor.gradient(phase, weights).phase.ravel(), back, atol=1e-12)


@settings(max_examples=20)
@seeds
def test_the_apertures_gradient(seed):
    options, sensor, phase, weights = random_case(seed)
    step = np.cos(phase * 99) * (sensor.aperture > 0)
    truth = slope(lambda h: merit(options, phase, weights, aperture=sensor.aperture + h * step))
    assert np.vdot(sensor.gradient(phase, weights).aperture, step) == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(("subsample", "wrap"), [(1, True), (2, True), (2, False)])
def test_the_apertures_gradient_where_it_is_dark(subsample, wrap):
    options = {"shape": dp.Shape(plugin), "subsample": subsample, "oversample": 3, "wrap": wrap}
    aperture, phase = np.pad(disc(12, 10), [(3, 5), (7, 5)]), np.full(GRID.shape, 0.7)
    weights = np.random.default_rng(0).normal(size=GRID.shape)
    found = dp.Sensor(GRID, aperture=aperture, **options).gradient(phase, weights).aperture
    for pixel in [(4, 8), (0, 0), (18, 3)]:
        step = np.zeros(GRID.shape)
        step[pixel] = 1e-7
        above, below = (merit(options, phase, weights, aperture=aperture + s) for s in (step, 0))
        assert found[pixel] == pytest.approx((above - below) / 1e-7, rel=1e-4)


@settings(max_examples=20)
@seeds
def test_the_gradient_of_psi(seed):
    options, sensor, phase, weights = random_case(seed)
    several = isinstance(sensor.shape, tuple)
    found = sensor.gradient(phase, weights).psi
    found = found[0] if several else found
    step = np.exp(1j * 99 * phase)
    step[10], step[:, 12] = 0, 0  # the highest frequency stands for both signs

    def changed(xi, h):
        half = 0.5 * (sensor.apex == "pixel") + 1e-9
        i, j = (
            np.floor(f * n / 10 + half).astype(int) for f, n in zip(xi, GRID.shape, strict=True)
        )
        return plugin(xi) + h * step[i % 20, j % 24] * (abs(i) < 10) * (abs(j) < 12)

    def shapes(h):
        return [dp.Shape(changed, h=h), sensor.shape[1]] if several else dp.Shape(changed, h=h)

    truth = slope(lambda h: merit(options, phase, weights, shape=shapes(h)))
    assert np.vdot(found, step).real == pytest.approx(truth, rel=1e-6)


@settings(max_examples=12)
@seeds
def test_a_plugins_parameters(seed):
    options, sensor, phase, weights = random_case(seed)
    several = isinstance(sensor.shape, tuple)
    found = sensor.gradient(phase, weights).parameters
    assert set(found) == {"bend", "slopes", "loss"} | ({"c", "s"} if several else set())
    for name, value in {"bend": 0.2, "loss": 0.1, "slopes": np.array([2.0, 1.5])}.items():

        def changed(h, name=name, value=value):
            shape = dp.Shape(plugin, **{name: value * (1 + h)})
            shape = [shape, sensor.shape[1]] if several else shape
            return merit(options, phase, weights, shape=shape)

        own = found[name][0] if several else found[name]
        assert np.vdot(own, value) == pytest.approx(slope(changed), rel=1e-5), name


@pytest.mark.parametrize(
    ("name", "parameters", "options"),
    [
        ("zernike", {"c": 1.5, "radius": 0.53}, {}),
        ("zernike", {"c": 1.5, "radius": 1.0}, {"wrap": False, "subsample": 2}),
        ("zernike", {"c": -1.0, "radius": 2.0}, {"wavelengths": [5e-7, 7e-7]}),
        ("pyramid", {"c": 4.0}, {"wrap": False, "modulation": 1}),
        ("defocus", {"c": 0.0}, {}),
        ("astigmatism", {"c": -1e-13}, {}),
        ("four_quadrant", {"c": 1.0}, {"apex": "between"}),
    ],
)
def test_built_in_parameters_and_a_dots_radius(name, parameters, options):
    aperture = disc(48, 16)
    options = options | {"grid": dp.Grid((48, 48), 1 / 16), "aperture": aperture}
    phase = turbulence(aperture, 16, 0.5, seed=3, cutoff=5)
    weights = np.roll(phase, 1, 0) + aperture
    sensor = dp.Sensor(shape=dp.Shape(name, **parameters), **options)
    found = sensor.gradient(phase, weights).parameters
    for key, value in parameters.items():

        def changed(h, key=key, value=value):
            shape = dp.Shape(name, **parameters | {key: value + h})
            return merit(options, phase, weights, shape=shape)

        # A dot's edge is a staircase, which a long step averages.
        step, tolerance = (0.04, 0.02) if key == "radius" else (1e-5, 1e-4)
        assert found[key] == pytest.approx(slope(changed, step), rel=tolerance, abs=1e-9), key


def test_a_mask_array_on_one_axis_without_an_aperture():
    psi, phase, weights, step = np.random.default_rng(0).normal(size=(4, 17))
    options = {"grid": dp.Grid(17)}
    found = dp.Sensor(shape=psi, **options).gradient(phase, weights)
    truth = slope(lambda h: merit(options, phase, weights, shape=psi + h * step))
    assert found.psi @ step == pytest.approx(truth, rel=1e-6)
    assert found.parameters == {}
    truth = slope(lambda h: merit(options, phase, weights, shape=psi, aperture=1 + h * step))
    assert found.aperture @ step == pytest.approx(truth, rel=1e-6)


def test_derivatives_refuse_what_has_none():
    sensor, zero = dp.Sensor(GRID, "pyramid"), np.zeros(GRID.shape)
    with pytest.raises(ValueError, match="one phase"):
        sensor.jacobian([zero, zero])
    with pytest.raises(ValueError, match="phase"):
        sensor.gradient(zero + np.nan, zero)
    with pytest.raises(ValueError, match="weights"):
        sensor.gradient(zero, zero[1:])
