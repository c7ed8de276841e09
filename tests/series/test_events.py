"""Every output format through everything that can befall a run, judged by the frames themselves."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from command_runs import SENSOR, bump, interrupted, pupil_phases, run, succeed, through_focus
from stored_outputs import LIGHT, frames_of, save_plate

import diffphase as dp
from diffphase._cli import running
from diffphase._files import draft
from diffphase._series import stream

COMMANDS = {
    "scan": "tie scan.npy --z 1mm --energy 12.4keV --pixel-size 1um --delta-beta 100 "
    "--method paganin --dtype float64 --angles 0:30:150deg",
    "plate": f"tie plate.zarr {LIGHT}",
    "table": "wfs cube.npy --sensor sensor.toml --method linear --iterations 2 --modes 20",
}
CASES = [
    *(("scan", end) for end in (".tif", ".ome.tif", ".fits", ".npy", ".h5", ".nx", ".zarr")),
    *(("plate", end) for end in (".tif", ".ome.tif", ".zarr")),
    *(("table", end) for end in (".csv", ".fits", ".npy")),
]
KILLED = """
import os, signal, sys
from diffphase._cli import main, running
from diffphase._series import stream

def solve_frames(job, frames, first):
    for index, outcome in enumerate(stream.solve_frames(job, frames, first), first):
        if index == 4:
            os.kill(os.getpid(), signal.SIGKILL)
        yield outcome

running.solve_frames = solve_frames
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder of inputs with six frames each, and what Python makes of them."""
    folder = tmp_path_factory.mktemp("inputs")
    scan = np.array([through_focus(bump(height=-0.1 * n), [1e3], 1e-4, 1) for n in range(1, 7)])
    np.save(folder / "scan.npy", scan)
    save_plate(folder / "plate.zarr")
    (folder / "sensor.toml").write_text(SENSOR)
    sensor = dp.load_sensor(folder / "sensor.toml")
    np.save(folder / "cube.npy", cube := sensor.measure(pupil_phases(6, 0.05)))
    plate, lit = dp.read_images(folder / "plate.zarr"), sensor.aperture > 0
    with warnings.catch_warnings(action="ignore"):
        x_rays = {"energy": 12.4e3, "pixel_size": 1e-6, "delta_beta": 100, "method": "paganin"}
        light = {"wavelength": 550e-9, "pixel_size": 0.4e-6, "method": "exact"}
        phases = dp.Reconstructor(sensor, method="linear", iterations=2)(cube)[:, lit]
        modes = dp.zernike_modes(sensor.aperture, 21)[:, lit]
        return folder, {
            "scan": dp.tie(scan, [1e-3], **x_rays).phase,
            "plate": dp.tie(plate, plate.z, boundary="periodic", **light).phase,
            "table": np.linalg.lstsq(modes.T, phases.T)[0][1:].T,
        }


class Job:
    def __init__(self, kind, ending, expected):
        self.output, self._expected = f"out{ending}", expected[kind]
        self.command = f"{COMMANDS[kind]} -o {self.output}"
        self.kept = Path(f"{self.output}.unfinished")

    def check(self):
        np.testing.assert_allclose(frames_of(self.output), self._expected, atol=2e-5)
        assert not list(Path().glob("*.unfinished*"))
        assert not list(Path().glob(".*"))

    def resume(self):
        """Returns the frames that were left to solve."""
        result, solved = interrupted(f"{self.command} --resume", 99)
        assert result.status == 0, result.err
        self.check()
        return solved


@pytest.fixture(params=CASES, ids="".join)
def job(request, prepared, tmp_path, monkeypatch):
    shutil.copytree(prepared[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return Job(*request.param, prepared[1])


def befalling(monkeypatch, frame, event):
    def solve_frames(job, frames, first):
        for index, outcome in enumerate(stream.solve_frames(job, frames, first), first):
            if index == frame:
                event()
            yield outcome

    monkeypatch.setattr(running, "solve_frames", solve_frames)


def test_a_long_run_and_its_complete_output(job, monkeypatch):
    monkeypatch.setattr(running, "_SECONDS_WORTH_KEEPING", 0)
    monkeypatch.setattr(draft, "_SECONDS_BETWEEN_NOTES", 0)
    succeed(job.command)
    job.check()
    assert job.resume() == []


def test_a_signal_and_the_draft_that_it_leaves(job, monkeypatch):
    with monkeypatch.context() as patch:
        befalling(patch, 3, lambda: signal.raise_signal(signal.SIGTERM))
        assert run(f"{job.command} --resume").status == 130
    assert not Path(job.output).exists()
    assert interrupted(f"{job.command} --resume", 1)[1] == [3]
    assert job.resume() == [4, 5]


def test_a_kill(job):
    words = f"{job.command} --resume".split()
    assert subprocess.run([sys.executable, "-c", KILLED, *words]).returncode == -signal.SIGKILL
    assert job.resume() == [1, 2, 3, 4, 5]


def test_a_full_disk_keeps_the_old_output(job, monkeypatch):
    succeed(job.command)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with monkeypatch.context() as patch:
        patch.setattr(running, "_SECONDS_WORTH_KEEPING", 0)
        befalling(patch, 3, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (99, limits[1])))
        try:
            result = run(job.command)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.status, f"cannot write {job.output}" in result.err) == (1, True)
    shutil.move(job.output, job.output.replace("out", "old"))
    old = frames_of(job.output.replace("out", "old"))
    assert job.resume() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(old, frames_of(job.output), atol=2e-5)


def cut_short(path):
    file = sorted(path.rglob("0"), key=lambda one: -len(one.parts))[0] if path.is_dir() else path
    os.truncate(file, file.stat().st_size // 2)


def test_a_draft_or_an_output_that_was_cut_short(job):
    interrupted(f"{job.command} --resume", 4)
    cut_short(job.kept)
    assert job.resume() == [0, 1, 2, 3, 4, 5]
    cut_short(Path(job.output))
    assert job.resume() == [0, 1, 2, 3, 4, 5]


def test_notes_that_state_less_are_resumed(job):
    """As the first release wrote them. Where it stored the frames otherwise, they are redone."""
    interrupted(f"{job.command} --resume", 3)
    notes = json.loads((path := Path(f"{job.kept}.json")).read_text())
    record = json.loads(notes["record"])
    for key in ("axes", "shape", "input_sample"):
        del record[key]
    for key in ("valid", "normalized", "flat_after", "colour"):
        record["parameters"].pop(key, None)
    del notes["size"], notes["tally"]["methods"]
    path.write_text(json.dumps(notes | {"record": json.dumps(record)}))
    is_moved = "ome" in job.output or ("plate" in job.command and "tif" in job.output)
    assert job.resume() == list(range(0 if is_moved else 3, 6))
