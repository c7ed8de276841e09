"""`--flat shared`: which fields it takes, and that every way of running gives one result."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from command_runs import OPTICS, interrupted, run, succeed, through_focus
from scipy import ndimage
from stored_outputs import LIGHT, save_plate

import diffphase as dp

TIE = f"tie --z -2,0,2um {OPTICS} --method uniform --flat shared"


@pytest.fixture(autouse=True)
def stacks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    phases = ndimage.gaussian_filter(rng.normal(size=(31, 32, 40)), (0, 2, 2), mode="wrap")
    shading = 1 + np.multiply.outer([0.02, 0, -0.01], np.cos(np.arange(40) / 9))[:, None]
    return np.array([100 + 1000 * shading * through_focus(phase, [-2, 0, 2]) for phase in phases])


def expected(stacks, sample, dark=None):
    optics = {"wavelength": 550e-9, "pixel_size": 0.4e-6, "method": "uniform", "dark": dark}
    flat = dp.shared_flat(sample, dark=dark)
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        phases = dp.tie(stacks, [-2e-6, 0, 2e-6], flat=flat, **optics).phase
    return pytest.approx(phases, abs=1e-6)


def save_labelled(images, *labels):
    with h5py.File("in.h5", "w") as file:
        file["images"] = images
        for axis, label in zip(file["images"].dims, [*labels, *"zyx"], strict=True):
            axis.label = label


def test_the_sample_is_evenly_spread_and_survives_an_interruption(stacks):
    np.save("in.npy", stacks)
    command = f"{TIE} in.npy --dark 100 -o out.npy --resume"
    assert interrupted(command, 20)[0].status == 130
    assert "what 16 of the 31 fields share" in succeed(command).out
    assert np.load("out.npy") == expected(stacks, stacks[::2], dark=100)


def test_positions_count_and_times_do_not(stacks):
    series = stacks[:8].reshape(2, 4, *stacks.shape[1:])
    save_labelled(series, "time", "position")
    succeed(f"{TIE} in.h5 -o out.npy")
    assert np.load("out.npy") == expected(series, series[0])


def test_a_plate_gives_the_same_whole_as_field_by_field():
    save_plate("plate.zarr", times=2)
    command = f"tie plate.zarr {LIGHT} --flat shared -o"
    for output in ("whole.npy", "'{name}.npy'"):
        assert "what 3 of the 3 fields share" in succeed(f"{command} {output}").out
    assert np.array_equal(np.load("plate_B3_0.npy"), np.load("whole.npy")[2])


def test_files_share_one_flat_and_a_bad_one_is_left_out(stacks):
    Path("in").mkdir()
    for number, stack in enumerate([*stacks[:4], 0 * stacks[4]]):
        np.save(f"in/{number}.npy", stack)
    Path("in/5.npy").write_text("cut short")
    command = f"{TIE} in -o 'out/{{name}}.npy' --resume"
    done = run(command)
    assert done.out.count("fields share") == 1
    assert done.err.count("the shared flat leaves out") == 2
    Path("out/3.npy").unlink()
    assert run(command).out.count("complete already") == 3
    assert np.load("out/3.npy") == expected(stacks[3], stacks[:4])
    assert (
        json.loads(Path("out/3.npy.json").read_text())["parameters"]["shared_flat"]["fields"] == 4
    )

    for number in (4, 5):
        np.save(f"in/{number}.npy", stacks[number])
    assert "complete already" not in succeed(command).out
    assert np.load("out/0.npy") == expected(stacks[0], stacks[:6])


@pytest.mark.parametrize("output", ["out.tif", "out/"])
@pytest.mark.parametrize("times", [False, True])
def test_one_field_is_refused(stacks, output, times):
    save_labelled(*((stacks[:4], "time") if times else (stacks[0],)))
    done = run(f"{TIE} in.h5 -o {output}")
    assert done.status == 1
    assert "at least two fields of view" in done.err


def test_images_of_that_name_are_read_and_said_to_be(stacks):
    np.save("in.npy", stacks[:4])
    Path("shared").mkdir()
    assert "fields share" in succeed(f"{TIE} in.npy -o out.npy").out
    np.save("shared/flat.npy", np.full((32, 40), 1000))
    done = succeed(f"{TIE} in.npy -o out.npy")
    assert "reads the images in ./shared" in done.err
    assert "fields share" not in done.out
    assert "./shared" not in succeed(f"{TIE.replace('shared', './shared')} in.npy -o out.npy").err


def test_it_goes_with_no_other_flat(stacks):
    np.save("in.npy", stacks[:4])
    assert "give no other flat" in run(f"{TIE} in.npy --flat 5 -o out.npy").err
    assert "--normalized" in run(f"{TIE} in.npy --normalized -o out.npy").err
