"""The whole command on a scan, from its start to the synced output, against two lines of SciPy."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from racing import race, record
from scipy import fft

BEAM = "--z 50mm --energy 20keV --pixel-size 1um --delta-beta 500 --threads 1 -q"
JOBS = {
    "with a flat, NPY to HDF5": "scan.npy --flat flat.npy -o phase.h5",
    "with a dark, flats at both ends and a monitor, NXtomo to NXtomo": "scan.nx -o phase.nx",
}


def save_nxtomo(path, image, flat, count):
    keys = [2, 1, *[0] * count, 1]
    current = np.linspace(1, 0.97, len(keys), dtype=np.float32)
    with h5py.File(path, "w") as file:
        data = file.create_dataset("entry/instrument/detector/data", (len(keys), *flat.shape), "f4")
        for index, key in enumerate(keys):
            data[index] = 100 + current[index] * [image, flat, 0][key]
        file["entry/instrument/detector/image_key"] = keys
        file["entry/control/data"] = current
        file["entry/sample/rotation_angle"] = np.linspace(0, 180, len(keys))


@pytest.mark.parametrize("job", JOBS)
def test_the_command_on_a_scan(benchmark, tmp_path, job):
    size, count = (128, 3) if benchmark.disabled else (2048, 48)
    random, (y, x) = np.random.default_rng(0), np.indices((size, size)) / size - 0.5
    flat = np.float32(2e4 * random.uniform(0.9, 1.1, y.shape))
    image = np.float32(random.poisson(flat * np.exp(-0.3 * np.exp(-30 * (y**2 + x**2)))))
    if "NXtomo" in job:
        save_nxtomo(tmp_path / "scan.nx", image, flat, count)
    else:
        np.save(tmp_path / "scan.npy", np.broadcast_to(image, (count, size, size)))
        np.save(tmp_path / "flat.npy", flat)
    square = (np.arange(size) / (2 * size * 1e-6)) ** 2
    gain = np.float32(1 / (1 + np.pi * 6.19921e-11 * 0.05 * 500 * np.add.outer(square, square)))

    def two_lines():
        return 250 * np.log(fft.idctn(fft.dctn(image / flat) * gain))

    def ours():
        words = f"tie {JOBS[job]} {BEAM}".split()
        subprocess.run([sys.executable, "-m", "diffphase", *words], cwd=tmp_path, check=True)

    time, times = race(benchmark, ours, {"scipy": two_lines}, 3)
    with h5py.File(next(tmp_path.glob("phase.*"))) as file:
        last = file["entry/data/data" if "NXtomo" in job else "phase"][-1]
    assert np.std(last - two_lines()) < 0.01 * last.std()
    assert abs(np.mean(last - two_lines())) < 0.05
    title = f"`diffphase tie`, each of {count} projections of {size}² in float32 {job}"
    record(title, "SciPy's `dctn`, `idctn` and `log`", time / count, times["scipy"], 1 / 1.2)
    for file in tmp_path.iterdir():
        file.unlink()
