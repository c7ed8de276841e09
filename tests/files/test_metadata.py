import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from PIL import Image
from stack_forms import save_matlab_v73

import diffphase as dp

STACK = np.ones((5, 8, 12), np.float32)
EVEN = [-4e-6, -2e-6, 0, 2e-6, 4e-6]


def assert_scale(path, pixel_size, z):
    images = dp.read_images(path)
    assert images.pixel_size == (pixel_size and pytest.approx(pixel_size, rel=1e-6, abs=0))
    assert images.z == (z and pytest.approx(z, rel=1e-6, abs=1e-15))


@pytest.mark.parametrize("unit", ["um", "micron", "\\u00B5m"])
def test_imagej(unit, tmp_path):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 2}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, resolution=(4, 2), metadata=metadata)
    assert_scale(tmp_path / "a.tif", (0.5e-6, 0.25e-6), EVEN)


def test_ome_sizes_and_stage_positions(tmp_path):
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 2, **sizes}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    assert_scale(tmp_path / "a.ome.tif", (0.5e-6, 0.25e-6), EVEN)
    metadata["Plane"] = {"PositionZ": [90, 99, 100, 101, 120], "PositionZUnit": ["µm"] * 5}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    assert_scale(tmp_path / "a.ome.tif", (0.5e-6, 0.25e-6), [-10e-6, -1e-6, 0, 1e-6, 20e-6])


def test_stage_positions_in_separate_files(tmp_path):
    for number, position in enumerate([96, 98, 100, 102, 104]):
        metadata = {"axes": "YX", "Plane": {"PositionZ": [position]}}
        tifffile.imwrite(tmp_path / f"{number}.ome.tif", STACK[0], metadata=metadata)
    assert_scale(tmp_path, None, EVEN)


@pytest.mark.parametrize("dpi", [1, 72, 96, 300, 1200, 2400])
@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_a_print_resolution_is_no_pixel_size(name, dpi, tmp_path):
    Image.new("L", (8, 8)).save(tmp_path / name, dpi=(dpi, dpi))
    assert_scale(tmp_path / name, None, None)


def test_a_microscopes_resolution_tags(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, resolution=(4e4, 4e4), resolutionunit="centimeter")
    assert_scale(tmp_path / "a.tif", (0.25e-6, 0.25e-6), None)


def test_the_measured_files_have_no_scale(data_folder):
    assert_scale(data_folder / "hela" / "I?.tif", None, None)
    assert_scale(data_folder / "microlens" / "I?.tiff", None, None)


def test_fits(tmp_path):
    cards = {"CDELT1": 0.25, "CDELT2": 0.5, "CDELT3": 2, "CRPIX3": 2, "CRVAL3": 0}
    for unit, scale in {
        "um": ((0.5e-6, 0.25e-6), np.add(EVEN, 2e-6).tolist()),
        "deg": (None, None),
    }.items():
        header = fits.Header(cards | {f"CUNIT{axis}": unit for axis in (1, 2, 3)})
        fits.writeto(tmp_path / f"{unit}.fits", STACK, header)
        assert_scale(tmp_path / f"{unit}.fits", *scale)


@pytest.mark.parametrize(
    ("voxel", "pixel_size", "z"),
    [((2.5, 2.5, 2e4), (2.5e-10,) * 2, EVEN), (2.5, (2.5e-10,) * 2, None), (1.0, None, None)],
)
def test_mrc(voxel, pixel_size, z, tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", STACK) as file:
        file.voxel_size = voxel
    assert_scale(tmp_path / "a.mrc", pixel_size, z)


def test_hdf5(tmp_path):
    with h5py.File(tmp_path / "fiji.h5", "w") as file:
        file.create_dataset("a", data=STACK).attrs["element_size_um"] = [2, 0.5, 0.25]
    assert_scale(tmp_path / "fiji.h5", (0.5e-6, 0.25e-6), EVEN)
    with h5py.File(tmp_path / "own.h5", "w") as file:
        file.create_dataset("scan/a", data=STACK).attrs["pixel_size"] = "250 nm"
        file.create_dataset("scan/z", data=[-4, -2, 0, 2, 4]).attrs["units"] = "um"
    assert_scale(tmp_path / "own.h5", (0.25e-6, 0.25e-6), EVEN)


def test_variables_are_used_only_with_a_unit(tmp_path):
    scale = {"pixel_size_um": 0.25, "z_m": np.array(EVEN)}
    np.savez(tmp_path / "a.npz", images=STACK, **scale)
    scipy.io.savemat(tmp_path / "a.mat", {"images": np.moveaxis(STACK, 0, -1), **scale})
    save_matlab_v73(tmp_path / "b.mat", images=np.moveaxis(STACK, 0, -1), **scale)
    for name in ("a.npz", "a.mat", "b.mat"):
        assert_scale(tmp_path / name, (0.25e-6, 0.25e-6), EVEN)
    np.savez(tmp_path / "bare.npz", images=STACK, pixel_size=0.25, z=np.arange(5))
    assert_scale(tmp_path / "bare.npz", None, None)


@pytest.mark.parametrize(
    ("resolution", "unit", "size"),
    [
        (4e4, "centimeter", 0.25e-6),
        (4, "centimeter", 0.25e-6),
        (101600, "inch", 0.25e-6),
        (400, "centimeter", None),
    ],
)
def test_imagejs_unit_beside_the_tags_own(resolution, unit, size, tmp_path):
    tags = {"resolution": (resolution, resolution), "resolutionunit": unit}
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True, metadata={"unit": "um"}, **tags)
    assert_scale(tmp_path / "a.tif", size and (size, size), None)


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": 1, "CDELT2": 1, "PC1_1": 0.25, "PC2_2": 0.5},
        {"CDELT1": 1, "CDELT2": 1, "CD1_1": 0.15, "CD2_1": 0.2, "CD1_2": -0.4, "CD2_2": 0.3},
        {"CDELT1": 2.5, "CDELT2": 5, "CUNIT1": "10**-7 m", "CUNIT2": "10^(-7) m"},
        {"CUNIT1": "deg", "CUNIT2": "deg", "CDELT1": 1, "CDELT2": 1}
        | {"CUNIT1A": "nm", "CUNIT2A": "nm", "CDELT1A": -250, "CDELT2A": 500},
    ],
)
def test_fits_has_many_ways_to_state_a_scale(cards, tmp_path):
    header = fits.Header({"CUNIT1": "um", "CUNIT2": "um"} | cards)
    header.update(CTYPE3="WAVE", CUNIT3="nm", CDELT3=10)
    fits.writeto(tmp_path / "a.fits", STACK, header)
    assert_scale(tmp_path / "a.fits", (0.5e-6, 0.25e-6), None)


def test_ways_to_say_unknown(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=STACK).attrs["element_size_um"] = [1, 1, 1]
    sizes = {"PhysicalSizeX": 1, "PhysicalSizeXUnit": "pixel", "PhysicalSizeZ": 0}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata={"axes": "ZYX", **sizes})
    for name in ("a.h5", "a.ome.tif"):
        assert_scale(tmp_path / name, None, None)
    with mrcfile.new(tmp_path / "tilts.mrc", STACK) as file:
        file.set_image_stack()
        file.voxel_size = (2.5, 2.5, 12.5)
    assert_scale(tmp_path / "tilts.mrc", (2.5e-10, 2.5e-10), None)


def test_ome_positions_in_an_unnamed_unit_give_only_the_direction(tmp_path):
    positions = {"PositionZ": [9e-5, 8.8e-5, 8.6e-5, 8.4e-5, 8.2e-5]}
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 2, "Plane": positions}
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, metadata=metadata)
    assert_scale(tmp_path / "a.ome.tif", None, EVEN[::-1])


def test_ome_optics(tmp_path):
    channels = {"EmissionWavelength": [450, 620], "EmissionWavelengthUnit": ["nm"] * 2}
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, np.stack([STACK] * 2), metadata={"axes": "CZYX", "Channel": channels})
    lenses = (
        '<Objective ID="O:0" LensNA="0.3"/><Objective ID="O:1" LensNA="1.2" Immersion="Water"/>'
    )
    text = tifffile.tiffcomment(path).replace(
        "<Image ", f"<Instrument>{lenses}</Instrument><Image "
    )
    tifffile.tiffcomment(path, text.replace("<Pixels ", '<ObjectiveSettings ID="O:1"/><Pixels '))
    images = dp.read_images(path, channel=1)
    assert (images.wavelength, images.objective_na, images.medium_index) == (620e-9, 1.2, 1.333)


def test_a_focal_series_in_mrcs_extended_header(tmp_path):
    blocks = np.zeros(5, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    blocks["Metadata size"], blocks["HT"], blocks["Defocus"] = blocks.itemsize, 3e5, EVEN
    blocks["Pixel size X"] = blocks["Pixel size Y"] = 2e-9
    with mrcfile.new(tmp_path / "a.mrc", STACK) as file:
        file.set_extended_header(blocks)
        file.header.exttyp = b"FEI1"
    assert_scale(tmp_path / "a.mrc", (2e-9, 2e-9), EVEN)
    assert dp.read_images(tmp_path / "a.mrc").voltage == 3e5


METAMORPH = "".join(
    f'<prop id="spatial-calibration-{key}" type="{kind}" value="{value}"/>'
    for key, kind, value in [
        ("state", "bool", "on"),
        ("units", "string", "um"),
        ("x", "float", 0.25),
        ("y", "float", 0.5),
    ]
)


@pytest.mark.parametrize(
    "settings",
    [
        {"description": f"<MetaData><PlaneInfo>{METAMORPH}</PlaneInfo></MetaData>"}
        | {"software": "MetaSeries"},
        {"extratags": [(34682, "s", 0, "[Scan]\r\nPixelWidth=2.5e-7\r\nPixelHeight=5e-7\r\n")]},
        {
            "extratags": [(code, "s", 0, "nm") for code in (65003, 65004)]
            + [(65009, "d", 1, 250), (65010, "d", 1, 500)]
        },
    ],
)
def test_vendors_tags_in_a_tiff(settings, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], metadata=None, **settings)
    assert_scale(tmp_path / "a.tif", (0.5e-6, 0.25e-6), None)
