"""The induction and the exit wave, against the Aharonov-Bohm integral and the Lorentz force."""

from dataclasses import replace

import numpy as np
import pytest
from electron_cases import FILM, LORENTZ, PIXEL, WAVELENGTH, Z, vortex
from focus_cases import propagate
from scipy import constants

import diffphase as dp


def result_of(phase, **more):
    facts = {"converged": True, "iterations": 0, "residual": 0.0, "method": "exact"}
    return dp.Result(phase=phase, **facts | {"pixel_size": (PIXEL, PIXEL)} | more)


def test_a_magnetised_strip_gives_its_induction():
    """B = (0, 1.2 T, 0) in (x, y, z) is the curl of A_z = -1.2 T x, which is constant outside."""
    x = 3e-9 * np.arange(-20, 21)
    potential = -1.2 * np.clip(x, -30e-9, 30e-9)
    phase = np.tile(-constants.e / constants.hbar * potential * FILM, (9, 1))
    result = result_of(phase, pixel_size=(7e-9, 3e-9))
    along_y, along_x = result.induction(FILM)
    assert along_y[:, abs(x) < 29e-9] == pytest.approx(1.2, rel=1e-9)
    assert not along_y[:, abs(x) > 31e-9].any()
    assert not along_x.any()
    assert result.induction()[0] == pytest.approx(along_y * FILM, rel=1e-12, abs=0)


def test_the_sign_is_that_of_the_lorentz_force():
    """Behind the film, the beam's centroid has moved by z times the angle -e (v x B) t / (p v)."""
    y, x = np.indices((96, 96)) - 47.5
    phase, distance = 0.2 * x - 0.1 * y, 4e-4
    along_y, along_x = result_of(phase).induction()[:, 0, 0]
    angles = -constants.e * np.cross([0, 0, 1], [along_x, along_y, 0]) * WAVELENGTH / constants.h
    image = propagate(np.exp(1j * phase - (x**2 + y**2) / 200), [distance], WAVELENGTH, PIXEL)[0]
    moved = [PIXEL * np.average(place, weights=image) for place in (x, y)]
    assert moved == pytest.approx(distance * angles[:2], rel=1e-4, abs=0)


@pytest.mark.parametrize("sense", [1, -1])
def test_a_vortex_is_recovered_from_its_fresnel_images(sense):
    wave, induction, images = vortex(sense)
    result = dp.tie(images, Z, threads=1, **LORENTZ)
    assert np.std(result.induction(FILM) - induction) < 0.03 * induction.std()
    found = result.exit_wave
    assert abs(found * np.exp(1j * np.angle(np.vdot(found, wave))) - wave).max() < 0.05


def test_the_edge_of_the_measured_area_is_no_wall():
    y, x = np.indices((20, 24))
    lit = np.array([np.hypot(y - 9, x - 11) < radius for radius in (5.5, 7.5, 30)])
    phase = ((4 + 0.3 * x + 0.1 * y) * lit).astype(np.float32)
    found = result_of(phase, mask=lit).induction(constants.hbar / constants.e / PIXEL)
    assert found.dtype == np.float32
    assert found == pytest.approx(np.array([0.3 * lit, -0.1 * lit]), abs=1e-5)


def test_the_exit_wave_keeps_the_precision():
    result = result_of(np.float32([[0, np.pi / 2, 1]]), intensity=np.float32([[4, 9, -1e-3]]))
    assert result.exit_wave.dtype == np.complex64
    assert result.exit_wave[0] == pytest.approx([2, 3j, 0], abs=1e-6)


def test_refusals():
    result = result_of(np.zeros((4, 4)))
    with pytest.raises(ValueError, match="no pixel size"):
        replace(result, pixel_size=None).induction()
    with pytest.raises(ValueError, match="only electrons"):
        replace(result, wavelength=550e-9).induction()
    with pytest.raises(ValueError, match="thickness must be positive"):
        result.induction(0)
    with pytest.raises(ValueError, match="finds no intensity"):
        _ = result.exit_wave
