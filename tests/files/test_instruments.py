"""The formats of the extra `formats`, against their own libraries or small files made here."""

import struct
import sys
from pathlib import Path

import h5py
import liffile
import nd2
import numpy as np
import pytest
import zarr
from fabio.edfimage import EdfImage
from pylibCZIrw import czi

import diffphase as dp

DATA = np.random.default_rng(0).integers(1, 4000, (2, 3, 2, 10, 12)).astype("u2")  # TZCYX
Z = pytest.approx([-2e-6, 0, 2e-6], abs=1e-12)
PIXEL = pytest.approx((0.5e-6, 0.25e-6), abs=1e-12)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_czi(path):
    with czi.create_czi(path, compression_options="zstd1:") as file:
        for t, z, c in np.ndindex(DATA.shape[:3]):
            for left in (0, 6):  # two tiles
                tile = DATA[t, z, c, :, left : left + 6, None].copy()
                file.write(tile, location=(left - 40, 7), plane={"T": t, "Z": z, "C": c})
        file.write_metadata(scale_x=0.25e-6, scale_y=0.5e-6, scale_z=2e-6)


def save_lif(path, size=DATA.nbytes):
    strides = dict(zip("TZCYX", DATA.strides, strict=True))
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="4095" '
        'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" '
        f'BytesInc="{number * strides["C"]}" BitInc="0"/>'
        for number in range(2)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="1e-3" '
        f'Unit="{"s" if axis == "T" else "m"}" '
        f'Length="{(size - 1) * step}" BytesInc="{strides[axis]}" BitInc="0"/>'
        for number, (axis, size, step) in enumerate(
            [("X", 12, 0.25e-6), ("Y", 10, 0.5e-6), ("Z", 3, 2e-6), ("T", 2, 1)], 1
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="a">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{size}" '
        'MemoryBlockID="B"/></Element></Children></Element></LMSDataContainerHeader>'
    ).encode("utf-16-le")
    head = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, size, 0x2A, 1) + b"B\0"
    Path(path).write_bytes(head + block + DATA.tobytes()[:size])


def save_zarr(path, version=3):
    kinds = {"t": "time", "z": "space", "c": "channel", "y": "space", "x": "space"}
    axes = [{"name": name, "type": kind, "unit": "nanometer"} for name, kind in kinds.items()]

    def scale(*sizes):
        return {"coordinateTransformations": [{"type": "scale", "scale": sizes}]}

    levels = [
        {"path": "fine"} | scale(1, 200, 1, 50, 25),
        {"path": "coarse"} | scale(1, 1, 1, 1, 1),
    ]
    pyramid = {"multiscales": [{"axes": axes, "datasets": levels} | scale(1, 10, 1, 10, 10)]}
    image = zarr.create_group(path, zarr_format=version).create_group("0")
    image.attrs.update({"ome": pyramid} if version == 3 else pyramid)
    image["fine"], image["coarse"] = DATA, DATA[..., ::2, ::2]


def save_dm3(path, kind="Image"):
    def entry(name, value):
        head = struct.pack(">H", len(name)) + name.encode()
        if isinstance(value, dict | list):
            return b"\x14" + head + group(value)
        array = np.frombuffer(value.encode("utf-16-le"), "<u2") if type(value) is str else value
        if isinstance(array, np.ndarray):
            return (
                b"\x15"
                + head
                + b"%%%%"
                + struct.pack(">4I", 3, 20, 4, array.size)
                + array.tobytes()
            )
        code, form = (6, "<f") if isinstance(value, float) else (5, "<I")
        return b"\x15" + head + b"%%%%" + struct.pack(">2I", 1, code) + struct.pack(form, value)

    def group(items):
        pairs = items.items() if isinstance(items, dict) else [("", item) for item in items]
        return struct.pack(">2BI", 0, 0, len(items)) + b"".join(entry(*pair) for pair in pairs)

    def calibration(scale, unit, origin=0.0):
        return {"Origin": origin, "Scale": scale, "Units": unit}

    axes = [calibration(250.0, "nm"), calibration(0.5, "µm"), calibration(2.0, "µm")]
    calibrations = {"Brightness": calibration(0.5, "e-", 100.0), "Dimension": axes}
    data = {"Calibrations": calibrations, "Data": DATA[0, :, 0], "DataType": 10}
    image = {"ImageData": data | {"Dimensions": [12, 10, 3]}}
    described = {"Microscope Info": {"Voltage": 2e5}, "Meta Data": {"Format": kind}}
    tags = group({"ImageList": [image | {"ImageTags": described}]})
    Path(path).write_bytes(struct.pack(">3I", 3, len(tags) + 4, 1) + tags + bytes(8))


def save_edf(path):
    header = {"PSize_1": "2.5e-7", "PSize_2": "5e-7 m", "SampleDistance": 0.1, "Energy": "19 keV"}
    file = EdfImage(data=DATA[0, 0, 0], header=header | {"Dummy": DATA[0, 0, 0, 0, 0]})
    file.append_frame(data=DATA[0, 1, 0])
    file.write(path)


HYPERSTACKS = {"a.czi": save_czi, "a.lif": save_lif, "a.zarr": save_zarr}


@pytest.mark.parametrize(("name", "save"), [*HYPERSTACKS.items(), ("b", lambda p: save_zarr(p, 2))])
def test_hyperstacks(name, save):
    save(name)
    with pytest.raises(ValueError, match="2 channels"):
        dp.read_images(name)
    images = dp.read_images(name, channel=1)
    np.testing.assert_array_equal(images, DATA[:, :, 1])
    assert (images.axes, images.z, images.pixel_size) == ("TZYX", Z, PIXEL)


def test_dm3():
    save_dm3("a.dm3")
    images = dp.read_images("a.dm3")
    np.testing.assert_array_equal(images, (DATA[0, :, 0] - 100.0) / 2)
    assert (images.z, images.pixel_size, images.voltage) == (Z, PIXEL, 2e5)


def test_a_spectrums_nanometres_are_no_z():
    save_dm3("a.dm3", "Spectrum image")
    images = dp.read_images("a.dm3")
    assert (images.axes, images.z, images.pixel_size) == ("CYX", None, PIXEL)


def test_a_lif_that_was_stopped():
    save_lif("a.lif", size=DATA.nbytes - 3 * DATA[0, 0, 0].nbytes)
    images, expected = dp.read_images("a.lif", channel=1), DATA[:, :, 1].astype(float)
    expected[1, 1:] = np.nan
    np.testing.assert_array_equal(images, expected)
    assert (images.z, images.frame_interval) == (Z, 1)
    assert "2 of the 6 images are missing" in images.notes[0]


def test_edf():
    save_edf("a.edf")
    images, expected = dp.read_images("a.edf"), DATA[0, :2, 0].astype(float)
    expected[0][expected[0] == expected[0, 0, 0]] = np.nan
    np.testing.assert_array_equal(images, expected)
    assert (images.z, images.pixel_size, images.energy) == ((0.1,), PIXEL, 19e3)


@pytest.mark.parametrize("save", [save_czi, save_lif, save_dm3, save_edf])
@pytest.mark.parametrize("kept", [0.05, 0.4, 0.9])
def test_a_file_cut_short_is_named(save, kept, capfd):
    save("a")
    Path("a").write_bytes(Path("a").read_bytes()[: int(kept * Path("a").stat().st_size)])
    with pytest.raises(ValueError, match="cannot read a"):
        dp.read_images("a", channel=1)
    assert capfd.readouterr().err == ""


def test_an_edf_that_claims_more_than_it_has_is_not_padded():
    save_edf("a.edf")
    Path("a.edf").write_bytes(Path("a.edf").read_bytes().replace(b"Dim_1 = 12", b"Dim_1 = 14"))
    with pytest.raises(ValueError, match="damaged"):
        dp.read_images("a.edf")


def test_a_czi_image_that_claims_too_much_does_not_crash():
    save_czi("a.czi")
    content = bytearray(Path("a.czi").read_bytes())
    content[content.index(b"ZISRAWSUBBLOCK") + 44] = 0x58
    Path("a.czi").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        dp.read_images("a.czi", channel=0)


def test_czi_scenes_in_colour():
    with czi.create_czi("a.czi") as file:
        for scene in range(2):
            blue_green_red = np.full((8, 9, 3), [1, 20 + scene, 30], "u1")
            file.write(blue_green_red, location=(100 * scene, 0), scene=scene)
    assert dp.read_images("a.czi", channel=1).data[:, 0, 0].tolist() == [20, 21]
    assert dp.read_images("a.czi", channel=0, dataset="1").data.tolist() == [[30] * 9] * 8


def test_without_the_extra(monkeypatch):
    save_lif("a.lif")
    monkeypatch.delitem(sys.modules, "diffphase._files.readers.lif", raising=False)
    monkeypatch.setitem(sys.modules, "liffile", None)
    with pytest.raises(ValueError, match=r"Leica LIF.*pip install .diffphase\[formats\]"):
        dp.read_images("a.lif")


def test_nikons_own_file(data_folder):
    path = data_folder / "formats" / "cluster.nd2"
    images = dp.read_images(path, channel=0)
    with nd2.ND2File(path) as file:
        np.testing.assert_array_equal(images, file.asarray()[:, :, 0])
        assert images.z == pytest.approx([1e-6 * event["Z-Series"] for event in file.events()[:10]])
        times = [event["Time [s]"] for event in file.events()[::10]]
    assert images.times == pytest.approx(np.subtract(times, times[0]))
    assert images.pixel_size == pytest.approx((0.167809e-6,) * 2, abs=1e-12)
    assert (images.objective_na, images.medium_index, images.wavelength) == (0.95, 1, 525e-9)


def test_leicas_own_file(data_folder):
    path = data_folder / "formats" / "xz-example.lif"
    images = dp.read_images(path, dataset="xzy", channel=1)
    with liffile.LifFile(path) as file:
        np.testing.assert_array_equal(images, file.images[1].asarray()[:, 1].transpose(1, 0, 2))
    assert images.pixel_size == pytest.approx((0.229062e-6, 0.140280e-6), abs=1e-12)
    assert np.diff(images.z) == pytest.approx(0.140279e-6, abs=1e-12)
    assert (images.objective_na, images.medium_index) == (1.3, 1.46)


def test_electron_microscopes_own_files(data_folder):
    images = dp.read_images(data_folder / "formats" / "stack.dm4")
    np.testing.assert_array_equal(images, np.arange(1, 9).reshape(2, 2, 2))
    assert (images.pixel_size, images.z) == (None, None)
    images = dp.read_images(path := data_folder / "formats" / "velox.emd")
    with h5py.File(path) as file:
        (image,) = file["Data/Image"].values()
        np.testing.assert_array_equal(images, np.moveaxis(image["Data"], 2, 0))
    assert images.pixel_size == pytest.approx((8.17288e-12,) * 2, abs=1e-17)
    assert images.voltage == 3e5
