import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command_runs import OPTICS, SENSOR, bump, pupil_phases, relative_error, succeed, through_focus
from stack_forms import save_form

import diffphase as dp


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sensor.toml").write_text(SENSOR)


def test_bad_frames_are_reported_and_the_rest_kept():
    phases = pupil_phases(7)
    frames = dp.load_sensor("sensor.toml").measure(phases)
    frames[2, 5, 5], frames[3] = np.nan, 0
    for number, frame in enumerate(frames):
        tifffile.imwrite(f"f{number}.tif", frame[1:] if number == 5 else frame)
    Path("f0.tif").write_bytes(Path("f0.tif").read_bytes()[:999])
    report = succeed("wfs 'f*.tif' --sensor sensor.toml -o out.fits --plot out.png --progress").err
    assert "frame 0 is left as NaN: cannot read f0.tif" in report
    assert "f5.tif is 47 x 48" in report
    assert "4 of 7 frames are NaN (counted from 0): 0, 2, 3, 5" in report
    assert "7/7" in report
    found = fits.getdata("out.fits")
    assert np.isnan(found[[0, 2, 3, 5]]).all()
    assert relative_error(found[[1, 4, 6]], phases[[1, 4, 6]]) < 1e-3


def test_a_warning_names_its_frames_and_is_not_repeated():
    phases = pupil_phases(4) * np.reshape([0.1, 4, 0.1, 5], (4, 1, 1))
    np.save("cube.npy", dp.load_sensor("sensor.toml").measure(phases))
    report = succeed("wfs cube.npy --method linear --sensor sensor.toml -o out.npy").err
    first, summary = report.splitlines()
    assert "frame 1: --method linear is outside its range" in first
    assert summary.endswith("holds for 2 of 4 frames: 1, 3")


@pytest.mark.parametrize(
    ("form", "output"),
    [
        ("plain.npy", "o.tif"),
        ("imagej.tif", "o.fits"),
        ("bzero.FITS", "o.h5"),
        ("nexus.h5", "o.npy"),
        ("float.mrc", "o.npy"),
        ("packed.npz", "o.npy"),
    ],
)
def test_memory_does_not_grow_with_the_series(form, output, tmp_path):
    image = np.uint16(1000 * through_focus(bump((96, 96)), [1])[0])
    peaks = []
    for count in (10, 10, 100):  # The first run also imports.
        (folder := tmp_path / str(len(peaks))).mkdir()
        path = save_form(form, folder, np.array([image] * count))
        tracemalloc.start()
        succeed(f"tie {path} --z 1um --delta-beta 100 {OPTICS} -o {output}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * 90 * image.nbytes


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_stops_promptly_and_keeps_the_old_output(stop, tmp_path):
    frame = np.float32(dp.load_sensor("sensor.toml").measure(pupil_phases(1)))
    np.save("cube.npy", np.repeat(frame, 3000, axis=0))
    Path("out.fits").write_text("the old result")
    before = sorted(tmp_path.iterdir())
    command = [
        "-m",
        "diffphase",
        "wfs",
        "cube.npy",
        "--sensor",
        "sensor.toml",
        "-o",
        "out.fits",
        "-q",
    ]
    with subprocess.Popen(
        [sys.executable, *command],
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background inherits ignored signals.
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("*.part")):
            time.sleep(0.01)
        process.send_signal(stop)
        report = process.communicate(timeout=5)[1]
    assert process.returncode == 130
    assert report == "diffphase: error: interrupted; no unfinished output was kept\n"
    assert sorted(tmp_path.iterdir()) == before
    assert Path("out.fits").read_text() == "the old result"
