"""The population's simulator, its filter and its scores, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from specimens import FRAME, PLACES
from stack_population import FAMILIES, FLAWS, Case, Optics, draw
from stack_scores import FAULTS, Score, error_of, filtered_phases

PERIOD = 12  # pixels


def weak_grating(condenser=0.0):
    optics = Optics(500e-9, 1e-6, objective=0.2, condenser=condenser)
    delay = 1e-3 * np.cos(2 * np.pi * PLACES[1] / PERIOD)
    stated = {"objective_na": 0.2, "condenser_na": condenser}
    return Case("grating", delay, 0 * delay, optics, np.array([-1e-4, 0, 6e-5]), 1e14, stated)


@pytest.mark.parametrize("condenser", [0, 0.04])
def test_a_weak_grating_has_talbots_contrast_under_the_sources_envelope(condenser):
    case, frequency = weak_grating(condenser), 1e6 / PERIOD
    spread = 2 * np.pi * condenser * frequency * case.z
    envelope = special.j0(spread) + special.jv(2, spread)  # 2 J1(x) / x
    gains = 2 * np.sin(np.pi * 500e-9 * case.z * frequency**2) * envelope
    expected = np.multiply.outer(gains, case.delay[FRAME])
    assert case.images / case.photons - 1 == pytest.approx(expected, abs=2e-5)
    assert min(error_of(phase, case) for phase in filtered_phases(case)) < 0.01


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_shows_in_the_images_and_not_in_the_truth(flaw):
    sound = replace(draw("laser", 0), flaws={}, photons=1e12)
    flawed = replace(sound, flaws={flaw: FLAWS[flaw]})
    assert 1e-4 < np.std(flawed.images - sound.images) / sound.photons < 0.3
    assert np.array_equal(flawed.phase, sound.phase)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_seed_fixes_its_draw(family):
    assert np.array_equal(draw(family, 1).images, draw(family, 1).images)
    assert not np.array_equal(draw(family, 1).phase, draw(family, 2).phase)


def test_offset_and_tilt_are_no_error():
    case = weak_grating()
    assert error_of(0.9 * case.phase + 3 + PLACES[0][FRAME], case) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("figures", "faults"),
    [
        ((0.1, 0.1, 0.2, ()), []),
        ((0.3, 0.2, 0.3, ("noisy",)), ["loses"]),
        ((0.3, 0.4, 0.05, ()), ["silent", "misjudged"]),
        ((0.02, 0.1, np.nan, ("noisy",)), ["misjudged", "false_alarm"]),
    ],
)
def test_faults_are_told_apart(figures, faults):
    assert [name for name in FAULTS if getattr(Score(*figures, "ctf"), name)] == faults
