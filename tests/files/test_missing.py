"""What was never recorded is NaN or left out, with a note, and never zero."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage
from hypothesis import given, settings
from hypothesis import strategies as st
from microscope_files import save_czi, save_mmstack, save_nd2, save_ndtiff, save_plate

import diffphase as dp
from diffphase._files.collection import open_sources
from diffphase._files.missing import Coverage
from diffphase._files.names import find_sources
from diffphase._files.stack import ReadOptions

TZYX = np.random.default_rng(0).integers(100, 4000, (3, 3, 32, 48)).astype("u2")
FRAMES = TZYX.reshape(9, 32, 48)
TIME_LOOP = {"uiCount": 3, "dStart": 0.0, "dPeriod": 0.0, "dDuration": 0.0}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def without(data, *places):
    data = data.astype(float)
    for place in places:
        data[place] = np.nan
    return data


def assert_read(name, expected, valid=None, **options):
    for lazy in (True, False):
        images = dp.read_images(name, lazy=lazy, **options)
        np.testing.assert_array_equal(images, expected)
    assert "missing" in " ".join(images.notes)
    np.testing.assert_array_equal(images.valid, valid)
    return images


def stopped_nd2(count):
    loops = [(1, TIME_LOOP), (4, {"uiCount": 3, "dZStep": 2.0})]
    save_nd2("a", dict(enumerate(FRAMES[:count, ..., None])), loops)


def stopped_czi(count):
    save_czi("a", [(FRAMES[n], {"plane": {"T": n // 3, "Z": n % 3}}) for n in range(count)])


def stopped_ndtiff(count):
    save_ndtiff("a", FRAMES[:count], [{"Axes": {"time": n // 3, "z": n % 3}} for n in range(count)])


def stopped_mmstack(count):
    entries = [{"Index": [0, n % 3, n // 3, 0]} for n in range(count)]
    save_mmstack("a", FRAMES[:count], entries, {"Frames": 3, "Slices": 3})


def stopped_ome(count):
    tifffile.imwrite("whole", TZYX, ome=True, metadata={"axes": "TZYX"}, photometric="minisblack")
    xml = tifffile.tiffcomment("whole").replace('PlaneCount="9"', f'PlaneCount="{count}"')
    tifffile.imwrite("a", FRAMES[:count], description=xml.encode(), metadata=None)


def stopped_micro_manager(count):
    Path("a").mkdir()
    for n in range(count):
        tifffile.imwrite(f"a/img_{n // 3:09}_Trans_{n % 3:03}.tif", FRAMES[n])


@pytest.mark.parametrize(
    "save",
    [stopped_nd2, stopped_czi, stopped_ndtiff, stopped_mmstack, stopped_ome, stopped_micro_manager],
)
@pytest.mark.parametrize("count", [5, 6])
def test_a_run_that_was_stopped(save, count):
    save(count)
    if count == 5:
        images = assert_read("a", without(TZYX[:2], (1, 2)))
        assert "T = 1, Z = 2" in images.notes[-1]
    else:
        images = dp.read_images("a")
        np.testing.assert_array_equal(images.data, TZYX[:2], strict=True)
    assert images.axes == "TZYX"


def test_a_stack_that_was_stopped_keeps_its_focus():
    save_nd2("a", dict(enumerate(FRAMES[:3, ..., None])), [(4, {"uiCount": 5, "dZStep": 2.0})])
    assert assert_read("a", without(FRAMES[:5], 3, 4)).z[2] == 0


def test_another_channels_gaps_do_not_matter():
    planes = [(z, c) for z in range(3) for c in range(2) if c == 0 or z == 1]
    save_czi("a", [(TZYX[c, z], {"plane": {"Z": z, "C": c}}) for z, c in planes])
    whole = dp.read_images("a", channel=0)
    np.testing.assert_array_equal(whole.data, TZYX[0], strict=True)
    assert whole.notes == ()
    assert_read("a", without(TZYX[1], 0, 2), channel=1)


def test_gaps_between_czi_tiles():
    tiles = [
        (FRAMES[z, :, left : left + 20], {"location": (left - 7, 3), "plane": {"Z": z}})
        for z in range(3)
        for left in (0, 28)
    ]
    save_czi("a", tiles[:-1])
    expected = without(FRAMES[:3], np.s_[..., 20:28], np.s_[2, :, 28:])
    assert_read("a", expected, np.isfinite(expected[0]))


def test_tiff_tiles_that_were_never_written():
    tiles = [FRAMES[0, y : y + 16, x : x + 16] for y in (0, 16) for x in (0, 16, 32)]
    tiles[4] = None
    tifffile.imwrite("a.tif", iter(tiles), shape=(32, 48), dtype="u2", tile=(16, 16))
    expected = without(FRAMES[0], np.s_[16:, 16:32])
    assert_read("a.tif", expected, np.isfinite(expected))


@pytest.mark.parametrize(
    ("tag", "value"), [((42113, "s", 0, "-9999"), -9999), ((272, "s", 0, "PILATUS 300K"), -1)]
)
def test_a_tiffs_value_for_none(tag, value):
    image = FRAMES[0].astype("i4")
    image[7:9] = value
    tifffile.imwrite("a.tif", image, extratags=[tag])
    np.testing.assert_array_equal(dp.read_images("a.tif"), without(image, np.s_[7:9]))


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
        {},
        {"shards": (4, 32, 64)},
        {"shards": {"shape": (4, 32, 64), "index_location": "start"}},
    ],
)
def test_zarr_chunks_that_were_never_written(layout):
    array = zarr.create_array("a", shape=FRAMES.shape, dtype="u2", chunks=(2, 16, 32), **layout)
    array[:5, :, :32] = FRAMES[:5, :, :32]
    expected = without(FRAMES, np.s_[5:], np.s_[..., 32:])
    assert_read("a", expected, np.isfinite(expected[0]))
    array[...] = FRAMES
    np.testing.assert_array_equal(dp.read_images("a").data, FRAMES, strict=True)


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_hdf5_chunks_that_were_never_written(compression):
    with h5py.File("a.h5", "w") as file:
        layout = {"chunks": (2, 16, 48), "compression": compression}
        file.create_dataset("data", FRAMES.shape, "u2", **layout)[:5] = FRAMES[:5]
        file.create_dataset("untouched", FRAMES.shape, "u2")
        file.create_dataset("marked", FRAMES.shape, "i4", fillvalue=-1)[:5] = FRAMES[:5]
    assert_read("a.h5::data", without(FRAMES, np.s_[5:]))
    assert_read("a.h5::untouched", without(FRAMES, ...))
    np.testing.assert_array_equal(dp.read_images("a.h5::marked"), without(FRAMES, np.s_[5:]))
    with open_sources(find_sources("a.h5::data"), ReadOptions()) as stack:
        np.testing.assert_allclose(stack.mean(), FRAMES[:5].mean(axis=0))


def save_virtual(places, written=slice(None)):
    layout = h5py.VirtualLayout(FRAMES.shape, "u2")
    for number, place in enumerate(places):
        with h5py.File(f"{number}.h5", "w") as file:
            part = FRAMES[place]
            source = file.create_dataset("data", part.shape, "u2", chunks=(1, *part.shape[1:]))
            source[written] = part[written]
            layout[place] = h5py.VirtualSource(source)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)


def test_virtual_datasets():
    save_virtual([np.s_[:, :10], np.s_[:, 14:]])
    expected = without(FRAMES, np.s_[:, 10:14])
    assert_read("a.h5", expected, np.isfinite(expected[0]))
    save_virtual([np.s_[0::2], np.s_[1::2]])
    np.testing.assert_array_equal(dp.read_images("a.h5").data, FRAMES, strict=True)
    Path("1.h5").unlink()
    assert_read("a.h5", without(FRAMES, np.s_[1::2]))
    save_virtual([np.s_[:]], written=slice(4))
    assert_read("a.h5", without(FRAMES, np.s_[4:]))
    with h5py.File("0.h5", "w") as file:
        file["data"] = FRAMES[:4]
    with pytest.raises(ValueError, match="fewer images than are mapped"):
        dp.read_images("a.h5")


@pytest.mark.parametrize(
    ("data", "mask"),
    [
        ("instrument/detector/data", "pixel_mask"),
        ("data/data", "pixel_mask_2"),
        ("data/data_000001", "detectorSpecific/pixel_mask"),
    ],
)
def test_a_detectors_pixel_mask(data, mask):
    bits = np.zeros((32, 48), "u4")
    bits[10:14], bits[3, 4], bits[0, 0] = 1, 2, 2**31  # A gap, a dead pixel and a virtual one.
    with h5py.File("a.h5", "w") as file:
        file[f"entry/{data}"], file[f"entry/instrument/detector/{mask}"] = FRAMES, bits
    expected = without(FRAMES, np.s_[:, 10:14], np.s_[:, 3, 4])
    assert_read("a.h5", expected, np.isfinite(expected[0]))


def test_values_outside_a_stated_range():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=FRAMES).attrs["valid_range"] = [200, 3000]
        file.update({"detector/data": FRAMES, "detector/saturation_value": 3000})
    high = FRAMES > 3000
    np.testing.assert_array_equal(dp.read_images("a.h5::a"), without(FRAMES, high, FRAMES < 200))
    np.testing.assert_array_equal(dp.read_images("a.h5::detector/data"), without(FRAMES, high))


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("blank", [0, -32768])
def test_any_blank_in_fits(kind, blank):
    values = FRAMES.astype("i2")
    values[:, 5] = blank
    unit = kind(values)
    unit.header["BLANK"] = blank
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto("a.fits")
    np.testing.assert_array_equal(dp.read_images("a.fits"), without(FRAMES, np.s_[:, 5]))


def test_a_dummy_in_a_later_edf_frame():
    file = EdfImage(data=FRAMES[0])
    file.append_frame(data=FRAMES[1], header={"Dummy": FRAMES[1, 0, 0]})
    file.write("a.edf")
    expected = [FRAMES[0], without(FRAMES[1], FRAMES[1] == FRAMES[1, 0, 0])]
    np.testing.assert_array_equal(dp.read_images("a.edf"), expected)


def test_wells_that_were_never_imaged():
    save_plate("a", {"A/1/0": TZYX, "A/2/0": TZYX, "B/1/0": TZYX + 1, "B/1/1": TZYX})
    shutil.rmtree("a/A/2")
    shutil.rmtree("a/B/1/1")
    images = assert_read("a", [TZYX, TZYX + 1])
    assert [each.well for each in images.positions] == [(0, 0), (1, 0)]


def test_room_that_was_never_filled_gets_a_note():
    np.lib.format.open_memmap("a.npy", "w+", "u2", FRAMES.shape)[:7] = FRAMES[:7]
    assert "2 of the 9 images hold only zeros" in dp.read_images("a.npy").notes[0]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.data())
def test_coverage_is_what_slicing_marks(data):
    shape, marked, pieces = (6, 7, 5), np.zeros((6, 7, 5), bool), []
    for _ in range(data.draw(st.integers(1, 3))):
        starts = [data.draw(st.integers(0, size - 1)) for size in shape]
        spans = [
            (at, at + data.draw(st.integers(1, 7)), data.draw(st.integers(1, 3))) for at in starts
        ]
        marked[tuple(slice(*span) for span in spans)] = True
        pieces.append([(*span, 1) for span in spans])
    index = tuple(data.draw(st.integers(0, 4) | st.just(slice(1, 4))) for _ in range(2))
    np.testing.assert_array_equal(Coverage(shape, np.array(pieces)).mask(index), marked[index])
