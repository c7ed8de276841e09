import inspect
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from command_runs import OPTICS, bump, relative_error, run, succeed, through_focus
from imperfect_microscopes import SCOPES
from PIL import Image
from stack_forms import FORMS, save_form

import diffphase as dp
from diffphase._cli import build_parser

PHASE = bump()
STACK = through_focus(PHASE, [-2, -1, 0, 1, 2])
BYTES = np.round(150 * STACK).astype(np.uint8)
Z = "--z -2:1:2um"


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_stack(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", STACK)


def phase_from(arguments):
    succeed(f"tie {arguments} -o out.npy")
    return np.load("out.npy")


def test_the_command_of_the_readme():
    for name, image in zip(
        ["I0.tif", "Iz.tif"], through_focus(PHASE, [0, 2.5], pixel_um=0.2325), strict=True
    ):
        tifffile.imwrite(name, image)
    succeed(
        "tie I0.tif Iz.tif --z 0,2.5um --wavelength 550nm --pixel-size 0.2325um "
        "-o phase.tif --plot phase.png"
    )
    assert np.corrcoef(tifffile.imread("phase.tif").ravel(), PHASE.ravel())[0, 1] > 0.99
    assert np.std(Image.open("phase.png")) > 10


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_stack_gives_the_same_phase(form, tmp_path):
    expected = dp.tie(BYTES, [-2e-6, -1e-6, 0, 1e-6, 2e-6], wavelength=550e-9, pixel_size=0.4e-6)
    (folder := tmp_path / "in").mkdir()
    phase = phase_from(f"'{save_form(form, folder, BYTES)}' {Z} {OPTICS}")
    np.testing.assert_allclose(phase, expected.phase, atol=1e-9)


@pytest.mark.parametrize(
    ("planes", "z"),
    [
        ([1, 2], "--z -1um,0"),
        ([2, 1], "--z 0,-1um"),
        ([1, 2], "--z=-1000nm,0"),
        ([1, 2], "--z -1 µm, 0"),
        ([1, 2], "--z -1um 0"),
        ([1, 2], "--z '-1, 0 micron'"),
        ([1, 2], "--z-step 1um --focus-plane 2"),
        ([2, 1], "--z-step -1um --focus-plane 1"),
    ],
)
def test_ways_to_write_a_negative_z(planes, z):
    np.save("1.npy", STACK[planes])
    phase = phase_from(f"{z} 1.npy --wavelength 550 nm --pixel-size 4e-7m")
    expected = dp.tie(STACK[1:3], [-1e-6, 0], wavelength=550e-9, pixel_size=0.4e-6).phase
    np.testing.assert_allclose(phase, expected, atol=1e-9)
    assert relative_error(phase, PHASE) < 0.05


def test_metadata_is_announced_and_flags_override_it():
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 1}
    tifffile.imwrite(
        "a.tif", np.float32(STACK), imagej=True, resolution=(2.5, 2.5), metadata=metadata
    )
    said = succeed("tie a.tif --wavelength 550nm -o out.npy").out
    assert "metadata (--pixel-size overrides it): 0.4 um" in said
    assert "-2, -1, 0, 1, 2 um" in said
    assert "plane 3 of 5 is taken as the focus" in said
    assert relative_error(np.load("out.npy"), PHASE) < 0.02
    # The phase goes with the pixel's area over z.
    rescaled = phase_from("a.tif --wavelength 550nm --pixel-size 0.8um --z -8:4:8um")
    assert relative_error(rescaled, PHASE) < 0.02
    succeed("tie a.tif --wavelength 550nm --focus-plane 1 -o out.npy")
    record = json.loads(Path("out.npy.json").read_text())
    assert record["parameters"]["z"] == pytest.approx(np.arange(5) * 1e-6)


def test_a_shells_alphabetical_order_is_put_right(tmp_path):
    save_form("grey{}.png", tmp_path, BYTES)
    listed = " ".join(sorted(path.name for path in tmp_path.glob("*.png")))
    expected = phase_from(f"'grey*.png' {Z} {OPTICS}")
    assert "order of their numbers" in succeed(f"tie {listed} {Z} {OPTICS} -o out.npy").err
    np.testing.assert_array_equal(np.load("out.npy"), expected)
    np.testing.assert_allclose(
        phase_from(f"{listed} --z 0,1,2,-2,-1um {OPTICS}"), expected, atol=1e-9
    )


def test_quantities_and_the_record():
    phase = phase_from(f"stack.npy {Z} {OPTICS}")
    path = phase_from(f"stack.npy {Z} {OPTICS} --quantity optical-path")
    np.testing.assert_allclose(path, phase * 550e-9 / (2 * np.pi), rtol=1e-9)
    succeed(
        f"tie stack.npy {Z} {OPTICS} --quantity thickness --index-difference 0.05 "
        "--unit nm -o t.fits"
    )
    thickness, header = fits.getdata("t.fits", header=True)
    np.testing.assert_allclose(thickness, path / 0.05 * 1e9, rtol=1e-9)
    record = json.loads(header["DPRECORD"])
    assert (header["BUNIT"], header["CDELT1"], record["inputs"]) == ("nm", 0.4, ["stack.npy"])
    assert record["parameters"]["wavelength"] == 550e-9
    assert record["result"]["converged"]


@pytest.mark.parametrize(
    ("flag", "wavelength"), [("--energy 20keV", 6.19921e-11), ("--voltage 300kV", 1.96875e-12)]
)
def test_x_rays_and_electrons(flag, wavelength):
    step = 1e-6 * 550e-9 / wavelength
    phase = phase_from(f"stack.npy --z-step {step}m {flag} --pixel-size 0.4um")
    assert relative_error(phase, PHASE) < 0.02


def test_every_option_of_the_solver_has_a_flag():
    options = build_parser().parse_words(f"tie a.tif {OPTICS} -o b.tif".split())
    assert set(inspect.signature(dp.TieSolver).parameters) - {"shape"} <= set(vars(options))


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        (
            "--method exact --boundary dirichlet --boundary-values -0.5",
            {"method": "exact", "boundary": "dirichlet", "boundary_values": -0.5},
        ),
        (
            "--regularization 9um --medium-index 1.33",
            {"regularization": 9e-6, "medium_index": 1.33},
        ),
        (
            "--focus auto --register --dtype float32",
            {"focus": "auto", "register": True, "dtype": "float32"},
        ),
        ("--method exact --field-stop stop.npy", {"method": "exact", "field_stop": PHASE > 0}),
        (
            "--method nonlinear --tolerance 0.1 --focus -500nm",
            {"method": "nonlinear", "tolerance": 0.1, "focus": -5e-7},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
def test_flags_reach_the_solver(flags, settings):
    np.save("stop.npy", np.uint8(255 * (PHASE > 0)))
    z = [-2e-6, -1e-6, 0, 1e-6, 2e-6]
    expected = dp.tie(STACK, z, wavelength=550e-9, pixel_size=0.4e-6, **settings).phase
    phase = phase_from(f"stack.npy {Z} {OPTICS} {flags}")
    np.testing.assert_allclose(phase, expected, atol=1e-6)
    assert phase.dtype == expected.dtype


def test_measured_cells_with_default_settings(data_folder):
    files = (
        f"'{data_folder}/hela/I0.tif' '{data_folder}/hela/Iz.tif' --z 0,2.5um --wavelength 550nm"
    )
    assert "pass --pixel-size" in run(f"tie {files} -o out.npy").err
    phase = phase_from(f"{files} --pixel-size 0.2325um")
    low, ground, high = np.percentile(phase[phase != 0], [0.5, 50, 99.5])
    assert high - low < 5
    assert high - ground > 1.5 * (ground - low)


def test_a_pattern_of_flats_that_the_shell_expanded_is_refused():
    for k in range(2):
        np.save(f"flat_{k}.npy", np.ones(PHASE.shape))
    said = run(f"tie stack.npy {Z} {OPTICS} --flat flat_0.npy flat_1.npy -o out.npy").err
    assert "flat_1.npy would be an input; put the pattern in quotes" in said


def test_darks_flats_and_a_crop_from_the_same_container():
    random = np.random.default_rng(0)
    dark, gain = 100 + 9 * random.random((2, *PHASE.shape))
    with h5py.File("scan.h5", "w") as file:
        file.update(data=dark + gain * STACK, dark=[dark - 1, dark + 1], white=dark + gain)
    phase = phase_from(
        f"scan.h5::data --dark scan.h5::dark --flat scan.h5::white --crop 4:44,8:56 {Z} {OPTICS}"
    )
    assert relative_error(phase, PHASE[4:44, 8:56]) < 0.02


@pytest.mark.parametrize(
    "layout", ["times first", "planes first", "interleaved", "file a plane", "file a time"]
)
def test_a_series_of_stacks(layout):
    truths = np.array([bump(height=height) for height in (0.5, -1.0)])
    series = np.array([through_focus(truth, [-1, 0, 1]) for truth in truths])
    files, flags = {
        "times first": ([series], ""),
        "planes first": ([series.swapaxes(0, 1)], ""),
        "interleaved": ([np.concatenate(series)], "--planes 3"),
        "file a plane": (series.swapaxes(0, 1), ""),
        "file a time": (series, ""),
    }[layout]
    for number, content in enumerate(files):
        np.save(f"part{number}.npy", content)
    phases = phase_from(f"'part*.npy' --z -1,0,1um {OPTICS} {flags}")
    assert phases.shape == truths.shape
    assert relative_error(phases, truths) < 0.02


def test_projections_with_one_distance():
    np.save("a.npy", STACK[[3, 3, 3]])
    phases = phase_from(f"a.npy --z 1um --pure-phase {OPTICS}")
    assert phases.shape == (3, *PHASE.shape)
    assert relative_error(phases[2], PHASE) < 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"stack.npy --z -2:1:2 {OPTICS}", "no unit"),
        (f"stack.npy {Z} --wavelength 550 --pixel-size 1um", "no unit"),
        (f"stack.npy {Z} --wavelength -550nm --pixel-size 1um", "above zero"),
        (f"stack.npy {Z} --wavelength 550nm --pixel-size 6,5um", "decimal mark"),
        (f"stack.npy {Z} --wavelength 550nm", "pass --pixel-size"),
        (f"stack.npy {Z} --pixel-size 1um", "--wavelength"),
        (f"stack.npy {OPTICS}", "pass --z"),
        (f"stack.npy --z 0,1um {OPTICS}", "2 values, but the input has 5"),
        (f"stack.npy --z 1,1,1,1,1um {OPTICS}", "z"),
        (f"absent.tif {Z} {OPTICS}", "absent.tif"),
        (f"text.tif {Z} {OPTICS}", "not a TIFF"),
        (f"nan.npy {Z} {OPTICS}", "never recorded"),
        (f"dark.npy {Z} {OPTICS}", "dark"),
        (f"last.npy {Z} {OPTICS}", "--planes-last"),
        (f"stack.npy {Z} {OPTICS} --quantity thickness", "--index-difference"),
        (f"stack.npy {Z} {OPTICS} --focus-plane 0", "counts from 1"),
        (f"stack.npy {Z} {OPTICS} --max-size 100kB", "past the limit"),
        (f"stack.npy {Z} {OPTICS} --wavelenght 1nm", "unrecognised"),
        (f"stack.npy {Z} {OPTICS} -o ./stack.npy", "overwrite an input"),
        (f"stack.npy {Z} {OPTICS} --dark dark.npy -o dark.npy", "overwrite an input"),
        (f"text.tif {Z} {OPTICS} -o absent/out.tif", "folder absent does not exist"),
        (f"text.tif {Z} {OPTICS} -o out.png", "end its name in .tif"),
        (f"text.tif {Z} {OPTICS} --plot out.xyz", "end its name in .png"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(arguments, cause, tmp_path):
    np.save("nan.npy", np.nan * STACK)
    np.save("dark.npy", 0 * STACK)
    np.save("last.npy", np.moveaxis(STACK, 0, -1))
    Path("text.tif").write_text("not an image")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = run(f"tie -o out.tif {arguments}")
    assert result.status in (1, 2)
    assert result.err.startswith("diffphase: error: ")
    assert result.err.count("\n") == 1
    assert cause in result.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_solvers_warning_is_printed_once_and_recorded():
    np.save("far.npy", through_focus(PHASE, [-200, 0, 200]))
    result = succeed(f"tie far.npy --z -200,0,200um {OPTICS} --method teague -o out.npy -q")
    recorded = json.loads(Path("out.npy.json").read_text())["result"]["warnings"]
    assert recorded
    assert result.err.splitlines() == [f"diffphase: warning: {text}" for text in recorded]
    assert result.out == ""


def test_dry_mass_from_a_reversed_and_binned_stack():
    flags = "--reverse-z --binning 2 --quantity dry-mass --increment 0.2"
    density = phase_from(f"stack.npy --z 2:-1:-2um {OPTICS} {flags}")
    picograms = np.sum(PHASE - PHASE.min()) * 0.4**2 * 0.55 / (2 * np.pi * 0.2)
    assert density.sum() * 0.8**2 == pytest.approx(picograms, rel=0.05)


def test_a_fit_records_and_plots_the_instrument():
    scope = SCOPES["a worn stage, lamp"]
    np.save("worn.npy", scope.images)
    optics = "--z-step 1.5um --wavelength 550nm --pixel-size 0.16um --objective-na 0.75"
    assert relative_error(phase_from(f"worn.npy {optics} --plot fit.png"), scope.phase) < 0.08
    found = json.loads(Path("out.npy.json").read_text())["result"]
    assert found["condenser_na"] == pytest.approx(0.3, abs=0.04)
    assert len(found["z"]) == len(found["shifts"]) == 9
    assert np.std(Image.open("fit.png")) > 10
