"""Files that were compressed whole, and chunks that are decoded once."""

import bz2
import gzip
import itertools
import lzma
import shutil
import tempfile
import tracemalloc
import zipfile
from functools import partialmethod
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from fabio.edfimage import EdfImage
from hypothesis import given, settings
from hypothesis import strategies as st
from microscope_files import save_pyramid

import diffphase as dp
from diffphase._files.chunks import chunk_reader
from diffphase._files.collection import open_sources
from diffphase._files.names import find_sources
from diffphase._files.stack import ReadOptions, StoredArray

STACK = np.random.default_rng(0).integers(100, 4000, (8, 32, 48)).astype("u2")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))


WRITERS = {
    "edf": lambda path, image: EdfImage(data=image).write(path),
    "mrc": lambda path, image: mrcfile.new(path, image).close(),
    "fits": fits.writeto,
    "tif": tifffile.imwrite,
    "npy": np.save,
}


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize(("packing", "library"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_a_folder_of_packed_files(ending, packing, library):
    for number in range(3):
        WRITERS[ending](name := f"{number}.{ending}", STACK[number])
        Path(f"{name}.{packing}").write_bytes(library.compress(Path(name).read_bytes()))
        if number:  # The first is there twice, and counts once.
            Path(name).unlink()
    np.testing.assert_array_equal(dp.read_images("."), STACK[:3])
    packed = Path(f"1.{ending}.{packing}")
    packed.write_bytes(packed.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{packed}: it is cut short"):
        dp.read_images(".")
    assert not list(Path("scratch").iterdir())


def test_zipped_files():
    zarr.save_array("a.zarr", STACK)
    np.testing.assert_array_equal(dp.read_images(shutil.make_archive("a", "zip", "a.zarr")), STACK)
    tifffile.imwrite("b.tif", STACK)
    with zipfile.ZipFile("b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("b.tif")
    np.testing.assert_array_equal(dp.read_images("b.zip"), STACK)


def test_what_unpacks_to_too_much_or_to_no_image():
    np.save("a.npy", STACK)
    Path("a.gz").write_bytes(gzip.compress(Path("a.npy").read_bytes()))
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        dp.read_images("a.gz", max_bytes=10_000, lazy=True)
    Path("b.gz").write_bytes(gzip.compress(b"a log " * 10**6))
    with pytest.raises(ValueError, match="not a TIFF"):
        dp.read_images("b.gz", max_bytes=10_000)


def test_tiff_tiles_of_several_planes():
    tifffile.imwrite("a.tif", STACK, volumetric=True, tile=(4, 16, 16), compression="zlib")
    np.testing.assert_array_equal(dp.read_images("a.tif"), STACK)


def zarr_chunks(**layout):
    save_pyramid(zarr.create_group("a"), STACK, [2, 0.5, 0.5], chunks=(4, 16, 16), **layout)
    return zarr.Array


def hdf5_chunks():
    with h5py.File("a", "w") as file:
        file.create_dataset("data", data=STACK, chunks=(4, 16, 16), compression="gzip")
    return h5py.Dataset


def virtual_chunks():
    hdf5_chunks()
    Path("a").rename("raw")
    layout = h5py.VirtualLayout(STACK.shape, "u2")
    layout[:] = h5py.VirtualSource("raw", "data", STACK.shape)
    with h5py.File("a", "w") as file:
        file.create_virtual_dataset("data", layout)
    return h5py.Dataset


def fits_tiles():
    fits.CompImageHDU(STACK, tile_shape=(4, 16, 16)).writeto("a")
    return fits.CompImageSection


@pytest.mark.parametrize(
    "save",
    [zarr_chunks, lambda: zarr_chunks(shards=(8, 32, 48)), hdf5_chunks, virtual_chunks, fits_tiles],
)
def test_a_format_is_asked_once_for_each_layer_of_chunks(save, monkeypatch):
    kind, calls = save(), []
    # Chunks that fit into HDF5's own cache are left to it.
    monkeypatch.setattr(h5py.File, "__init__", partialmethod(h5py.File.__init__, rdcc_nbytes=1000))
    with open_sources(find_sources("a"), ReadOptions()) as stack:
        original = kind.__getitem__
        monkeypatch.setattr(kind, "__getitem__", lambda *a: calls.append(a) or original(*a))
        np.testing.assert_array_equal(stack.load(10**6), STACK)
    assert len(calls) == 2


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.tuples(*[st.integers(1, 6)] * 3),
    st.permutations(range(3)),
    st.sampled_from([64, 500, 10**6]),
)
def test_chunks_in_any_order_of_the_axes(chunks, order, max_bytes):
    values = np.arange(5 * 4 * 3 * 4.0).reshape(5, 4, 3, 2, 2)
    decoded = np.zeros(values.shape)

    def part(index):
        decoded[index] += 1
        assert values[index].nbytes <= max_bytes // 2
        return values[index]

    take = chunk_reader(StoredArray(values.shape, values.dtype, part, (*chunks, 2, 2)), max_bytes)
    for steps in itertools.product(*(range(values.shape[axis]) for axis in order)):
        index = tuple(steps[order.index(axis)] for axis in range(3))
        np.testing.assert_array_equal(take(index), values[index])
    assert max_bytes < 10**6 or (decoded == 1).all()


def long_zarr(movie):
    save_pyramid(
        zarr.create_group("a"), movie.reshape(-1, 2, 1, 64, 64), [1] * 5, chunks=(4, 2, 1, 64, 64)
    )


def long_edf(movie):
    file = EdfImage(data=movie[0])
    for image in movie[1:]:
        file.append_frame(data=image)
    file.write("a")


@pytest.mark.parametrize("save", [long_zarr, long_edf])
def test_reading_keeps_nothing_that_has_been_read(save):
    movie = np.random.default_rng(0).random((160, 64, 64))
    save(movie)
    with open_sources(find_sources("a"), ReadOptions(channel=0)) as stack:
        tracemalloc.start()
        try:
            stack.mean()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < movie.nbytes / 4
