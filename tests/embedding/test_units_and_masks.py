"""Arguments that carry a unit, a mask or the names of their axes."""

import numpy as np
import pint
import pytest
import xarray
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Column
from astropy.utils.masked import Masked
from command_runs import bump, through_focus

import diffphase as dp

PHASE = bump()
IMAGES = through_focus(PHASE, [-1, 0, 1])
PLAIN = {"z": [-1e-6, 0, 1e-6], "wavelength": 550e-9, "pixel_size": 0.4e-6}
GRID = dp.Grid((16, 16))


@pytest.fixture(scope="module", params=["astropy", "pint"])
def quantity(request):
    return units.Quantity if request.param == "astropy" else pint.UnitRegistry().Quantity


def assert_true_phase(result):
    assert np.std(result.phase - PHASE) < 0.02 * np.std(PHASE)


def test_lengths_are_converted(quantity):
    result = dp.tie(
        quantity(IMAGES, "count"),
        [quantity(-1, "um"), 0, quantity(1000, "nm")],
        wavelength=quantity(550, "nm"),
        pixel_size=(quantity(400, "nm"), quantity(0.4, "um")),
        focus=quantity(0, "mm"),
        regularization=quantity(1, "mm"),
        dark=quantity(0, "count"),
    )
    assert_true_phase(result)
    assert (result.wavelength, result.regularization) == pytest.approx((550e-9, 1e-3))
    assert dp.Grid((4, 4), quantity([2, 3], "mm")).spacing == pytest.approx((2e-3, 3e-3))


def test_energies_and_voltages_are_converted(quantity):
    def wavelength(**beam):
        return dp.TieSolver((64, 64), [0, 1e-3], pixel_size=1e-7, **beam).wavelength

    assert wavelength(energy=quantity(12.39842, "keV")) == pytest.approx(1e-10, rel=1e-6, abs=0)
    for unit in ("kV", "keV"):
        assert wavelength(voltage=quantity(200, unit)) == pytest.approx(2.508e-12, rel=1e-3, abs=0)


def test_angles_are_converted(quantity):
    phase = np.eye(16)
    sensor = dp.Sensor(GRID, "pyramid", reference=quantity(90 * phase, "deg"))
    np.testing.assert_allclose(sensor.reference, np.pi / 2 * phase)
    np.testing.assert_allclose(
        sensor.measure(quantity(100 * phase, "mrad")), sensor.measure(phase / 10)
    )


def test_the_wrong_kind_of_unit_is_refused(quantity):
    with pytest.raises(ValueError, match=r"phase is in n.*angle"):
        dp.Sensor(GRID, "pyramid").measure(quantity(np.eye(16), "nm"))
    with pytest.raises(ValueError, match=r"modulation is in arcsec.*plain number"):
        dp.Sensor(GRID, "pyramid", modulation=quantity(0.1, "arcsec"))
    with pytest.raises(ValueError, match=r"z is in .*a length"):
        dp.tie(IMAGES, **PLAIN | {"z": quantity([-1, 0, 1], "s")})
    with pytest.raises(ValueError, match="mixes the units"):
        dp.tie([quantity(IMAGES[0], unit) for unit in ("W", "mW", "W")], **PLAIN)


@pytest.mark.parametrize(
    "z",
    [
        Column([-1, 0, 1], unit="um"),
        xarray.DataArray([-1, 0, 1], attrs={"units": "microns"}),
        xarray.DataArray(pint.Quantity(np.array([-1, 0, 1]), "um")),
    ],
)
def test_arrays_that_name_a_unit(z):
    assert_true_phase(dp.tie(IMAGES, **PLAIN | {"z": z}))


@pytest.mark.parametrize(
    "masked", [np.ma.array, Masked, lambda values, mask: CCDData(values, mask=mask, unit="adu")]
)
def test_masks_are_refused_unless_empty(masked):
    assert_true_phase(dp.tie([masked(image, mask=image < 0) for image in IMAGES], **PLAIN))
    image = masked(IMAGES[1], mask=IMAGES[0] == IMAGES[0].max())
    with pytest.raises(ValueError, match="images has masked values"):
        dp.tie([IMAGES[0], image, IMAGES[2]], **PLAIN)
    with pytest.raises(ValueError, match="flat has masked values"):
        dp.tie(IMAGES, flat=[image], **PLAIN)


@pytest.mark.parametrize("order", ["ztyx", "yxzt", "tyzx"])
def test_named_axes_are_followed(order):
    images = xarray.DataArray([IMAGES] * 3, dims=tuple("tzyx")).transpose(*order)
    assert_true_phase(dp.tie(images, **PLAIN))


def test_a_files_unit_reaches_the_sensor(tmp_path):
    fits.writeto(tmp_path / "a.fits", 45 * np.eye(16), fits.Header({"BUNIT": "degrees"}))
    sensor = dp.Sensor(GRID, "pyramid", reference=dp.read_images(tmp_path / "a.fits"))
    np.testing.assert_allclose(sensor.reference, np.pi / 4 * np.eye(16))


def test_time_is_not_silently_z():
    with pytest.warns(dp.PhaseWarning, match="time is taken for z"):
        dp.tie(xarray.DataArray(IMAGES, dims=("time", "y", "x")), **PLAIN)


@pytest.mark.parametrize(
    "slip",
    [
        {"z": [-1, 0, 1], "pixel_size": 0.4},
        {"z": [-1e-3, 0, 1e-3], "pixel_size": 0.4e-3},
        {"z": [-1, 0, 1], "pixel_size": 0.4, "wavelength": 550},
        {"z": [-1e-4, 0, 1e-4], "wavelength": None, "energy": 20},
        {"z": [-1e-4, 0, 1e-4], "wavelength": None, "voltage": 200},
    ],
)
def test_implausible_magnitudes_are_questioned(slip):
    with pytest.warns(dp.PhaseWarning) as caught:
        dp.tie(IMAGES, method="uniform", **PLAIN | slip)
    assert any("in metres" in str(w.message) or "is taken as" in str(w.message) for w in caught)


def test_one_unit_throughout_is_not_questioned():
    assert_true_phase(dp.tie(IMAGES, [-1, 0, 1], pixel_size=0.4, wavelength=0.55))
