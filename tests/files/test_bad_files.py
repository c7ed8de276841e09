import pickle
import struct
import tracemalloc
import zlib
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from stack_forms import FORMS, save_form

import diffphase as dp

STACK = np.random.default_rng(1).integers(0, 256, (5, 60, 68), np.uint8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kept", [0.001, 0.3, 0.7])
def test_a_file_cut_short_is_named(form, kept, tmp_path):
    pattern = save_form(form, tmp_path, STACK)
    path = sorted(tmp_path.iterdir())[0]
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cannot read") as caught:
        dp.read_images(pattern)
    assert path.name in str(caught.value)


def test_what_is_missing_or_no_image(tmp_path):
    (tmp_path / "text.tif").write_text("<html>404</html>")
    np.save(tmp_path / "line.npy", np.ones(9))
    np.save(tmp_path / "complex.npy", np.ones((9, 9), complex))
    scipy.io.savemat(tmp_path / "complex.mat", {"a": np.full((9, 9), 1j)})
    (tmp_path / "empty").mkdir()
    for name, cause in {
        "absent.tif": "no such file",
        "absent*.tif": "no file matches",
        "empty": "holds no image files",
        "text.tif": "not a TIFF",
        "line.npy": "holds no image",
        "complex.npy": "complex",
        "complex.mat": "complex numbers",
    }.items():
        with pytest.raises((ValueError, OSError), match=cause):
            dp.read_images(tmp_path / name)


def test_a_file_of_another_size_is_named(tmp_path):
    for number, image in enumerate([STACK[0, 1:], STACK[1], STACK[2]]):
        np.save(tmp_path / f"{number}.npy", image)
    with pytest.raises(ValueError, match=r"0\.npy is 59 x 68, but the other images are 60 x 68"):
        dp.read_images(tmp_path)


@pytest.mark.parametrize("form", ["v5.mat", "struct.mat", "big-endian.tif", "float.mrc"])
def test_damage_anywhere_gives_images_or_an_error(form, tmp_path, capfd):
    path = Path(save_form(form, tmp_path, STACK[:, :5, :6]))
    content, refusals = path.read_bytes(), 0
    for place in range(min(len(content), 300)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x58]) + content[place + 1 :])
        try:
            assert dp.read_images(path, max_bytes=10**6).data.ndim >= 2
        except ValueError:
            refusals += 1
    assert refusals > 10
    assert capfd.readouterr().err == ""


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.full((8, 8), LeavesATrace(tmp_path / "trace"))
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", images=objects)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(ValueError, match="pickle"):
            dp.read_images(tmp_path / name)
    np.savez(tmp_path / "b.npz", images=STACK, z=objects)
    np.testing.assert_array_equal(dp.read_images(tmp_path / "b.npz"), STACK)
    assert not (tmp_path / "trace").exists()


def claim_npy(path, shape):
    with path.open("wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)


def claim_fits(path, shape):
    header = fits.PrimaryHDU(STACK).header
    header["NAXIS3"], header["NAXIS2"], header["NAXIS1"] = shape
    path.write_bytes(header.tostring().encode() + bytes(2880))


def claim_hdf5(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", shape, "f8", chunks=(1, 8, 8))


def claim_mrc(path, shape):
    mrcfile.new(path, STACK.astype("f4")).close()
    path.write_bytes(struct.pack("<3i", *shape[::-1]) + path.read_bytes()[12:])


def claim_matlab(path, shape):
    scipy.io.savemat(path, {"a": STACK}, appendmat=False)
    dimensions = struct.pack("<3i", *STACK.shape), struct.pack("<3i", *shape[::-1])
    path.write_bytes(path.read_bytes().replace(*dimensions))


def claim_ome(path, shape):
    tifffile.imwrite(path, STACK, ome=True, metadata={"axes": "ZYX"})
    text = tifffile.tiffcomment(path)
    for axis, old, new in zip("ZYX", STACK.shape, shape, strict=True):
        text = text.replace(f'Size{axis}="{old}"', f'Size{axis}="{new}"')
    tifffile.tiffcomment(path, text)


def claim_tiff(path, shape):
    tifffile.imwrite(path, STACK[0], metadata=None, compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(shape[-1])


def claim_png(path, shape):
    FORMS["grey{}.png"](path, STACK[0])
    content = path.read_bytes()
    header = b"IHDR" + struct.pack(">2I", *shape[1:]) + content[24:29]
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


STACK_CLAIMS = (claim_npy, claim_fits, claim_hdf5, claim_mrc, claim_matlab, claim_ome)


@pytest.mark.parametrize(
    ("claim", "shape"),
    [(claim, (5, 100_000, 100_000)) for claim in (*STACK_CLAIMS, claim_tiff, claim_png)]
    + [(claim, (10**9, 60, 68)) for claim in STACK_CLAIMS],
)
def test_a_huge_claim_is_refused_before_allocating(claim, shape, tmp_path):
    claim(tmp_path / "huge", shape)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"claims|limit|damaged"):
            dp.read_images(tmp_path / "huge")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def test_the_size_limit_can_be_moved(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    with pytest.raises(ValueError, match="max_bytes"):
        dp.read_images(tmp_path / "a.npy", max_bytes=STACK.nbytes - 1)
    assert dp.read_images(tmp_path / "a.npy", max_bytes=STACK.nbytes).data.shape == STACK.shape
