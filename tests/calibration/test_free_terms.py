"""Which terms a calibration frees, for plugins as for built-in shapes, and what it keeps."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sensor_cases import disc, turbulence

import diffphase as dp
from diffphase._calibration import terms
from diffphase._calibration.estimate import Estimate
from diffphase._calibration.frames import checked_frames
from diffphase._calibration.masks import freed_shapes
from diffphase._calibration.model import SensorModel
from diffphase._calibration.prism import as_prism
from diffphase._calibration.resting import resting_wavefront
from diffphase._inference.model import added
from diffphase._sensors.sensor import plan_of

GRID, PUPIL = dp.Grid((40, 40), 1 / 16), disc(40, 16)
PHASES = np.array([turbulence(PUPIL, 16, 0.3, k, cutoff=4) for k in range(4)])
PLACES = 0.62 * np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])
QUICK = {"fix": ["modulation", "wrap", "stop"], "subsample": 1}


def frames_of(shape, **options):
    return dp.Sensor(GRID, shape, PUPIL, "between", **options).measure(PHASES, photons=1e8, seed=0)


def facets(xi, *, places=PLACES):
    return np.max([-2 * np.pi * (y * xi[0] + x * xi[1]) for y, x in places], axis=0)


def polished(xi, *, rings=(0.0,) * 40, gain=4.0, sides=4, unused=1.0, table=(0.0,) * 300, kind="a"):
    figure = np.interp(np.hypot(*xi), np.linspace(0, 8, len(rings)), rings)
    return gain * (abs(xi[0]) + abs(xi[1])) + figure + 0 * sides + table[0]


def test_a_plugins_faces_are_fitted_like_the_pyramids():
    moved = PLACES + np.array([(0.01, 0), (0, -0.015), (-0.01, 0.005), (0, 0.01)])
    frames, found = frames_of(dp.Shape(facets, places=moved)), []
    for shape in (dp.Shape(facets), dp.Shape("pyramid", faces=PLACES.tolist())):
        sensor = dp.Sensor(GRID, shape, PUPIL, "between")
        found.append(dp.calibrate(sensor, frames, PHASES, **QUICK).calibration)
    plugin, pyramid = found
    np.testing.assert_allclose(plugin.parameters["places"], moved, atol=1e-3)
    np.testing.assert_allclose(pyramid.parameters["faces"], moved, atol=1e-3)
    # Moving all images alike is left to the amplitude.
    np.testing.assert_allclose(plugin.parameters["places"].mean(axis=0), 0, atol=1e-7)
    assert 0 < plugin.uncertainties["places"] < 1e-3


def test_each_parameter_is_fitted_or_named():
    rings = 0.1 * np.sin(np.arange(40) / 4)
    frames = frames_of(dp.Shape(polished, rings=rings, gain=4.05))
    sensor = dp.Sensor(GRID, polished, PUPIL, "between")
    with pytest.warns(dp.PhaseWarning, match="was not fitted"):
        found = dp.calibrate(sensor, frames, PHASES, free="kind", **QUICK)
    report = found.calibration
    assert isinstance(report, dp.Calibration)
    assert np.std((report.parameters["rings"] - rings)[4:]) < 0.3 * rings.std()
    assert report.parameters["shape.gain"] == pytest.approx(4.05, abs=0.01)
    assert found.detector.gain is None
    assert [line.split()[0] for line in report.skipped] == ["sides", "unused", "table", "kind"]
    assert [text.split()[0] for text in report.warnings] == ["table", "kind"]
    assert report.codes == ("not-fitted",) * 2
    assert "not fitted: sides" in str(pickle.loads(pickle.dumps(report)))


def test_the_manuals_declaration_frees_a_new_term(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")
    (entry,) = re.findall(r'```python\n(\s*"shift": .*?)```', page, re.DOTALL)
    monkeypatch.setitem(terms.FREE_TERMS, "shift", eval(f"{{{entry}}}", vars(terms))["shift"])
    shape = dp.Shape("pyramid", c=4.0)
    frames = frames_of(shape, detector=dp.Detector(shift=(0.3, -0.2), blur=0.5, background=0.02))
    sensor, fix = dp.Sensor(GRID, shape, PUPIL, "between"), ["amplitude", "shape", *QUICK["fix"]]
    report = dp.calibrate(sensor, frames, PHASES, free="shift", fix=fix).calibration
    assert report.parameters["shift"] == pytest.approx((0.3, -0.2), abs=0.01)
    assert 0 < report.uncertainties["shift"] < 0.01


def test_every_terms_gradient_matches_a_difference():
    detector = dp.Detector(blur=0.5, background=0.05)
    shape = as_prism(dp.Shape("pyramid", c=4.0))
    sensor = dp.Sensor(GRID, shape, PUPIL, "between", 1.0, source=1.0, detector=detector)
    frames = checked_frames(plan_of(sensor), frames_of(shape)[:2], None)
    frames = replace(frames, variance=1e-4)
    model, generator = SensorModel(Estimate.of(sensor, 2), frames), np.random.default_rng(0)
    freed = freed_shapes(model, {"faces", "roof", "defocus"})
    freed |= {n: t.free(model, frames) for n, t in (terms.FREE_TERMS | terms.REFINEMENTS).items()}
    freed["wavefronts"] = terms.wavefronts(model, frames, False)
    for name, one in freed.items():
        basis, size = one.parameter.basis, getattr(one.parameter.prior, "std", 0.01)
        values = size * generator.uniform(0.1, 0.3, basis.shape).astype("f4")

        def evaluate(values, basis=basis):
            return model.evaluate(added(model.terms, basis.forward(values)), frames, basis.terms)

        gradient = basis.adjoint(values, evaluate(values).gradients)
        step = 0.05 * size * np.sign(gradient)
        change = (evaluate(values + step).misfit - evaluate(values - step).misfit) / 2
        assert np.vdot(gradient, step) == pytest.approx(change, rel=0.01), name


def test_a_stated_wrap_is_kept():
    shape = dp.Shape("pyramid", c=4.0)
    picture = frames_of(shape, wrap=False, modulation=5.0)[0]
    sensor = dp.calibrate_pyramid(
        picture,
        frames=frames_of(shape, wrap=False),
        wrap=True,
        subsample=1,
        fix="modulation",
        modulation=0,
    )
    assert sensor.wrap


@pytest.mark.parametrize("static", [0.0, 0.04])
@pytest.mark.parametrize("order", [range(8), [0, 1, 1, 2, 3, 4, 5], [0, 0, 1, 2, 3, 4, 5]])
def test_the_bench_at_rest_is_recognised_among_aberrations_of_few_modes(order, static):
    modes, misses, lit = dp.zernike_modes(PUPIL, 15)[1:], [], PUPIL > 0
    for seed in range(40):
        generator = np.random.default_rng(seed)
        phases = np.tensordot(generator.normal(0, 0.08, (8, 14)), modes, 1)
        centre = np.tensordot(generator.normal(0, static, 14), modes, 1)
        without = resting_wavefront(centre + phases, lit) - centre
        ratio = without[lit].std() / phases.mean(axis=0)[lit].std()
        phases[0] = 0
        found = resting_wavefront(centre + phases[list(order)], lit)
        misses.append(((found - centre)[lit].std(), ratio))
    with_rest, without = np.transpose(misses)
    assert np.quantile(with_rest, 0.9) < 0.03
    assert without.mean() < 1.1


def test_a_zernike_sensors_blank_picture_is_refused_in_its_own_words():
    with pytest.raises(ValueError, match="blank; give a picture of the pupil without the mask"):
        dp.calibrate_zernike(np.ones((32, 32)))
