"""Every file that a command is given is safe from its outputs, and watched by --resume."""

import argparse
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from command_runs import OPTICS, SENSOR, bump, pupil_phases, run, succeed, through_focus
from PIL import Image

import diffphase as dp
from diffphase._cli import build_parser
from diffphase._cli.curvature import _extra_comes_first
from diffphase._files.names import find_sources

STACK = through_focus(bump(), [-1, 0, 1])
TIE = f"tie --z -1,0,1um {OPTICS} --method exact"
WFS = "wfs frames.npy --sensor sensor.toml --method linear --iterations 2"
BASES = {
    "tie": f"{TIE} stack.npy",
    "wfs": f"{WFS} --modes 3",
    "simulate": "simulate frames.npy --sensor sensor.toml",
    "matrices": "matrices --sensor sensor.toml --modes 3",
    "calibrate": "calibrate --sensor sensor.toml --frames frames.npy",
}
LATIN = os.fsdecode("été".encode("latin-1"))


def file_options():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        usage = command.usage_facts()
        yield from ((name, usage.flags[each][0]) for each in usage.files if each != "sensor")


@pytest.fixture(autouse=True)
def _with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", STACK)
    Path("sensor.toml").write_text(SENSOR)
    np.save("frames.npy", dp.load_sensor("sensor.toml").measure(pupil_phases(2, 0.05)))


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refused(command):
    before, result = everything(), run(command)
    assert (result.status, everything()) == (1, before)
    return result.err


@pytest.mark.parametrize(("command", "flag"), list(file_options()))
def test_no_output_overwrites_the_file_of_an_option(command, flag):
    ending = {"calibrate": ".png", "matrices": ".fits"}.get(command, ".npy")
    with Path(name := f"mine{ending}").open("wb") as stream:
        np.save(stream, np.load("frames.npy")[0] if command != "tie" else STACK[0])
    output = f"-o new.toml --plot {name}" if command == "calibrate" else f"-o {name}"
    assert "would overwrite an input" in refused(f"{BASES[command]} {flag} {name} {output}")


@pytest.mark.parametrize("flag", [flag for name, flag in file_options() if name == "tie"])
def test_resume_watches_the_file_of_an_option(flag):
    np.save("one.npy", STACK[[2, 2]])
    np.save("mine.npy", [0.0, 90] if flag == "--angles" else np.ones(STACK.shape[1:]))
    more = {
        "--source": "--objective-na 0.5 --condenser-na 0.2",
        "--boundary-values": "--boundary dirichlet",
        "--flat-after": "--flat stack.npy",
        "--dark": "--flat 9",
    }
    if flag in ("--dark", "--source"):
        np.save("mine.npy", 0.01 * np.ones((9, 9) if flag == "--source" else STACK.shape[1:]))
    command = (
        f"tie one.npy --z 1um --pure-phase --method exact {OPTICS} {flag} mine.npy "
        f"{more.get(flag, '')} -o out.h5 --resume"
    )
    succeed(command)
    assert "complete already" in succeed(command).out
    np.save("mine.npy", 1.01 * np.load("mine.npy"))
    assert "complete already" not in succeed(command).out


def test_the_files_behind_a_sensors_array_are_inputs():
    with h5py.File("values.h5", "w") as file:
        file["pupil"] = 1.0 * dp.load_sensor("sensor.toml").aperture
    with h5py.File("link.h5", "w") as file:
        file["pupil"] = h5py.ExternalLink("values.h5", "pupil")
    Path("sensor.toml").write_text(SENSOR.replace("diameter = 1.0", 'file = "link.h5"'))
    for name in ("link.h5", "values.h5"):
        assert "would overwrite an input" in refused(f"{WFS} -o {name}")
    succeed(f"{WFS} -o out.npy")
    os.utime("values.h5", (1e9, 1e9))
    assert "complete already" not in succeed(f"{WFS} -o out.npy --resume").out


def test_nothing_is_written_into_a_zarr_input_or_over_a_folder_that_holds_an_input():
    zarr.create_array("in.zarr", data=STACK)
    for output in ("in.zarr/a.npy", "a.npy --plot in.zarr/a.png", "in.zarr/more/"):
        assert "lies within the input" in refused(f"{TIE} in.zarr -o {output}")
    succeed(f"{TIE} stack.npy -o out.zarr")
    np.save("out.zarr/flat.npy", STACK[1])
    assert "would overwrite" in refused(f"{TIE} stack.npy --flat out.zarr/flat.npy -o out.zarr")


@pytest.mark.parametrize("name", ["out.npy.json", "out.npy.unfinished", "link"])
def test_side_files_and_links_count(name):
    os.rename("stack.npy", name)
    if name == "link":
        os.link("link", "out.npy")
    assert "would overwrite an input" in refused(f"{TIE} {name} -o out.npy")


def test_a_sensor_is_replaced_only_on_request():
    assert "would overwrite an input" in refused(BASES["calibrate"])


def test_an_edited_side_file_of_a_sensor_stays():
    dp.save_sensor(sensor := dp.load_sensor("sensor.toml"), "saved.toml")
    (side,) = Path().glob("saved.*.npy")
    np.save(side, edited := 0.5 * np.load(side))
    dp.save_sensor(sensor, "saved.toml")
    np.testing.assert_array_equal(np.load(side), edited)
    np.testing.assert_array_equal(dp.load_sensor("saved.toml").aperture, sensor.aperture)


def test_resume_goes_by_the_contents_and_not_by_the_folder():
    for folder, images in {"a": STACK, "b": STACK, "c": STACK[::-1]}.items():
        Path(folder).mkdir()
        np.save(f"{folder}/stack.npy", images)
        os.utime(f"{folder}/stack.npy", (1e9, 1e9))
    said = [succeed(f"{TIE} {folder}/stack.npy -o out.npy --resume").out for folder in "abc"]
    assert ["complete already" in text for text in said] == [False, True, False]


@pytest.mark.parametrize(
    "words",
    [
        "fields -o fields/",
        "'fields/*' -o 'fields/{name}_phase.h5' --plot fields/look.png",
        "fields -o fields/phase.zarr --plot fields/look.jpg",
        "'fields/*' -o 'fields/{name}_phase.npy'",
        "folders -o folders/",
        "folders -o folders/phases/",
    ],
)
def test_a_second_run_does_not_take_its_outputs_for_inputs(words):
    for name in "ab":
        Path("fields").mkdir(exist_ok=True)
        Path(f"folders/{name}").mkdir(parents=True)
        np.save(f"fields/{name}.npy", STACK)
        for number, image in enumerate(STACK):
            np.save(f"folders/{name}/z{number}.npy", image)
    succeed(f"{TIE} {words} --resume")
    before = everything()
    assert "complete already" in succeed(f"{TIE} {words} --resume").out
    assert everything() == before


def test_a_picture_that_is_missing_is_drawn_without_solving_the_rest():
    succeed(f"{WFS} -o out.npy")
    assert "complete already" in succeed(f"{WFS} -o out.npy --resume --plot out.png").out
    assert np.std(Image.open("out.png")) > 10


def test_a_zarr_name_as_the_shell_completes_it():
    succeed(f"{TIE} stack.npy -o out.zarr/")
    phase = dp.read_images("out.zarr").data
    succeed(f"{TIE} stack.npy --reverse-z -o out.zarr/")
    np.testing.assert_allclose(dp.read_images("out.zarr"), -phase, atol=1e-6)


@pytest.mark.parametrize("ending", [".tif", ".ome.tif", ".fits", ".npy", ".h5", ".zarr"])
def test_names_in_latin_1(ending):
    try:
        Path(LATIN).mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    name = f"{LATIN}/{LATIN}"
    dp.save_sensor(dp.load_sensor("sensor.toml"), f"{name}.toml")
    os.rename("frames.npy", f"{name}-frames.npy")
    command = f"wfs {name}-frames.npy --sensor {name}.toml -o {name}{ending} --resume"
    succeed(f"{command} --plot {name}.svg" if ending == ".tif" else command)
    np.testing.assert_allclose(dp.read_images(name + ending), pupil_phases(2, 0.05), atol=1e-3)
    assert "complete already" in succeed(command).out


def test_a_long_name_of_wide_letters():
    dp.save_sensor(sensor := dp.load_sensor("sensor.toml"), name := "波" * 82 + ".toml")
    np.testing.assert_array_equal(dp.load_sensor(name).aperture, sensor.aperture)


def test_modes_that_are_nan_beyond_the_pupil_start_warm():
    aperture = dp.load_sensor("sensor.toml").aperture
    modes = dp.zernike_modes(aperture, 6)[1:]
    tables = []
    for outside in (0, np.nan):
        np.save("modes.npy", np.where(aperture, modes, outside))
        succeed("wfs frames.npy --sensor sensor.toml --modes modes.npy --warm-start -o out.npy")
        tables.append(np.load("out.npy"))
    assert np.isfinite(tables).all()
    np.testing.assert_allclose(*tables, atol=1e-9)


@pytest.mark.parametrize(
    ("intra", "extra"),
    [
        ("intra_extracted.npy", "extra_extracted.npy"),
        ("extragalactic_IntraFocal.npy", "extragalactic_ExtraFocal.npy"),
        ("intraday/intra.npy", "intraday/extra.npy"),
        ("intra/star.npy", "extra/star.npy"),
        ("extra_run/intra.npy", "intra_run/extra.npy"),
        ("pair.npz::intra", "pair.npz::extra"),
    ],
)
def test_the_side_of_the_focus_in_a_name(intra, extra):
    for name in (intra, extra, "a_extracted.npy"):
        (path := Path(name.partition("::")[0])).parent.mkdir(exist_ok=True)
        path.touch()
    assert _extra_comes_first(*find_sources([extra, intra]))
    assert not _extra_comes_first(*find_sources([intra, extra]))
    assert not _extra_comes_first(*find_sources(["a_extracted.npy", "stack.npy"]))
