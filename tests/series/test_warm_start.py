"""A series of stacks depends on its first one with --warm-start, and on none without."""

import numpy as np
import pytest
from command_runs import OPTICS, bump, interrupted, succeed, through_focus

import diffphase as dp

Z = np.array([-6e-6, -2e-6, 0, 2e-6, 6e-6])
LIGHT = [through_focus(bump(height=height), 1.1e6 * Z) for height in (1.0, 1.2, 1.4)]
STACKS = np.random.default_rng(0).poisson(1e5 * np.array(LIGHT))
TIE = f"tie stacks.npy --z -6,-2,0,2,6um {OPTICS} --method nonlinear -o out.npy"
OPTIONS = {"wavelength": 550e-9, "pixel_size": 0.4e-6, "method": "nonlinear"}

pytestmark = pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")


@pytest.fixture(autouse=True)
def _with_a_series_whose_first_stack_is_dark(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("stacks.npy", [0 * STACKS[0], *STACKS])


def test_each_stack_stands_alone():
    succeed(TIE)
    expected = [dp.tie(stack, Z, **OPTIONS).phase for stack in STACKS]
    np.testing.assert_allclose(np.load("out.npy")[1:], expected, atol=1e-4)


@pytest.mark.parametrize("steps", [[9], [1, 1, 1, 9]])
def test_later_stacks_start_from_the_first_good_one(steps):
    for frames in steps:
        interrupted(f"{TIE} --warm-start --resume", frames)
    first = dp.tie(STACKS[0], Z, warm_start=True, **OPTIONS)
    later = dp.tie(STACKS[1:], Z, warm_start=first, **OPTIONS).phase
    np.testing.assert_allclose(np.load("out.npy")[1:], [first.phase, *later], atol=1e-4)
