"""Series that are interrupted and taken up again, and folders of fields."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from command_runs import (
    OPTICS,
    SENSOR,
    bump,
    interrupted,
    pupil_phases,
    relative_error,
    run,
    succeed,
    through_focus,
)

import diffphase as dp
from diffphase._cli import running
from diffphase._files.draft import Draft

WFS = "wfs cube.npy --sensor sensor.toml --method linear --iterations 2 --warm-start"
TIE = f"tie fields --z -1,0,1um {OPTICS}"


@pytest.fixture(autouse=True)
def _with_a_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sensor.toml").write_text(SENSOR)
    np.save("phases.npy", phases := pupil_phases(7, 0.05))
    frames = dp.load_sensor("sensor.toml").measure(phases)
    frames[[1, 3]] = np.nan
    np.save("cube.npy", frames)


def contents(name):
    files = [*Path().glob(f"{name}*"), *Path(name).rglob("*")]
    return {str(path).removeprefix(name): path.read_bytes() for path in files if path.is_file()}


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".npy", ".h5", ".zarr"])
def test_a_resumed_series_equals_an_unbroken_one(suffix):
    unbroken = succeed(f"{WFS} -o whole{suffix}")
    command = f"{WFS} -o out{suffix} --resume --plot out-picture.png"
    first, _ = interrupted(command, 2)
    assert (first.status, Path(f"out{suffix}").exists()) == (130, False)
    assert f"2 of 7 frames are kept in out{suffix}.unfinished" in first.err
    assert interrupted(command, 2)[1] == [2, 3]
    last, solved = interrupted(command, 9)
    assert (last.status, solved) == (0, [4, 5, 6])
    assert last.err.splitlines()[-1] == unbroken.err.splitlines()[-1]
    assert contents(f"out{suffix}") == contents(f"whole{suffix}")
    assert interrupted(command, 9)[1] == []


@pytest.mark.parametrize(("frames", "kept"), [(5, "out.zarr.unfinished"), (9, "out.zarr")])
def test_a_zarr_that_has_lost_frames_is_not_resumed(frames, kept):
    succeed(f"{WFS} -o whole.npy")
    interrupted(command := f"{WFS} -o out.zarr --resume", frames)
    shutil.rmtree(f"{kept}/0/2")
    assert "has lost some of its frames" in succeed(command).err
    np.testing.assert_array_equal(zarr.open_array("out.zarr/0", mode="r"), np.load("whole.npy"))


def test_noise_is_resumed_with_its_seed():
    command = "simulate phases.npy --sensor sensor.toml --photons 1e4"
    interrupted(f"{command} -o out.fits --resume", 3)
    succeed(f"{command} -o out.fits --resume")
    assert "complete already" in succeed(f"{command} -o out.fits --resume").out
    record = json.loads(fits.getval("out.fits", "DPRECORD"))
    succeed(f"{command} -o whole.fits --seed {record['parameters']['seed']}")
    assert contents("out.fits") == contents("whole.fits")


def test_a_changed_job_is_refused_and_loses_nothing():
    interrupted(f"{WFS} -o out.h5 --resume", 3)
    kept = contents("out.h5")
    assert "flux (from None to 2.0)" in run(f"{WFS} --flux 2 -o out.h5 --resume").err
    status = Path("cube.npy").stat()
    np.save("cube.npy", 2 * np.load("cube.npy"))
    for _ in range(2):
        refusal = run(f"{WFS} -o out.h5 --resume")
        assert (refusal.status, "changed: the input files" in refusal.err) == (1, True)
        os.utime("cube.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert contents("out.h5") == kept
    assert "starting anew" in succeed(f"{WFS} -o out.h5").err
    assert list(contents("out.h5")) == [""]


def test_a_long_run_is_kept_unasked(monkeypatch):
    monkeypatch.setattr(running, "_SECONDS_WORTH_KEEPING", 0)
    interrupted(f"{WFS} -o out.h5", 3)
    assert interrupted(f"{WFS} -o out.h5 --resume", 9)[1] == [3, 4, 5, 6]


def test_two_jobs_do_not_share_an_output():
    interrupted(f"{WFS} -o out.h5 --resume", 3)
    with Draft(Path("out.h5")):
        assert "another job is writing" in run(f"{WFS} -o out.h5 --resume").err


def test_a_killed_job_is_resumed():
    np.save("phases.npy", np.repeat(np.float32(pupil_phases(2)), 1000, axis=0))
    command = "simulate phases.npy --sensor sensor.toml --seed 1 -o out.npy --resume"
    with subprocess.Popen([sys.executable, "-m", "diffphase", *command.split()]) as job:
        while job.poll() is None and not Path("out.npy.unfinished.json").exists():
            time.sleep(0.005)
        job.send_signal(signal.SIGKILL)
    assert "resuming after" in succeed(command).out
    expected = dp.load_sensor("sensor.toml").measure(np.load("phases.npy")[[0, -1]])
    np.testing.assert_allclose(np.load("out.npy"), np.repeat(expected, 1000, axis=0), atol=1e-12)
    assert not list(Path().glob(".*"))


def save_fields(folders):
    phases = {"a": bump((48, 64)), "b": bump((56, 72))}
    for name, phase in phases.items():
        stack = np.float32(through_focus(phase, [-1, 0, 1]))
        files = {f"{name}/z{n}.tif": image for n, image in enumerate(stack)}
        for file, images in (files if folders else {f"{name}.ome.tif": stack}).items():
            Path("fields", file).parent.mkdir(exist_ok=True, parents=True)
            tifffile.imwrite(f"fields/{file}", images, photometric="minisblack")
    return phases


@pytest.mark.parametrize("folders", [False, True])
@pytest.mark.parametrize(("output", "names"), [("out/", "out/{}.tif"), ("{name}.h5", "{}.h5")])
def test_one_output_for_each_field(folders, output, names):
    phases = save_fields(folders)
    succeed(f"{TIE} -o {output}")
    for name, phase in phases.items():
        assert relative_error(dp.read_images(names.format(name)).data, phase) < 0.02
    assert interrupted(f"{TIE} -o {output} --resume", 9)[1] == []


def test_a_bad_field_does_not_stop_the_others():
    save_fields(folders=False)
    Path("fields/0.tif").write_text("no image")
    result = run(f"{TIE} -o out/")
    assert (result.status, result.err.endswith("1 of 3 fields failed: 0\n")) == (1, True)
    assert sorted(os.listdir("out")) == ["a.tif", "b.tif"]
    assert "would overwrite an input" in run(f"{TIE} -o fields").err
