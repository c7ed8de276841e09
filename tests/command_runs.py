"""Runs the command line in this process, and simulates its inputs with plain NumPy."""

import contextlib
import io
import shlex
from typing import NamedTuple

import numpy as np
import pytest

from diffphase._cli import main, running
from diffphase._series import stream

OPTICS = "--wavelength 550nm --pixel-size 0.4um"
SENSOR = """\
version = 1
apex = "between"

[grid]
shape = [48, 48]
spacing = "1/16"

[shape]
name = "pyramid"
c = 4.712

[aperture]
diameter = 1.0
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str


def run(command):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(shlex.split(command))
    return Run(status, out.getvalue(), err.getvalue())


def succeed(command):
    result = run(command)
    assert result.status == 0, result.err
    return result


def interrupted(command, frames):
    """Runs a command until it has solved so many frames, and says which those were."""
    solved = []

    def solve_frames(job, images, first):
        for index, outcome in enumerate(stream.solve_frames(job, images, first), first):
            if len(solved) == frames:
                raise KeyboardInterrupt
            solved.append(index)
            yield outcome

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(running, "solve_frames", solve_frames)
        return run(command), solved


def bump(shape=(48, 64), height=1.0):
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    phase = height * np.exp(-((y - 2) ** 2 / 40 + (x + 3) ** 2 / 60))
    return phase - phase.mean()


def through_focus(phase, z_um, wavelength_um=0.55, pixel_um=0.4):
    fy, fx = np.meshgrid(*(np.fft.fftfreq(n, pixel_um) for n in phase.shape), indexing="ij")
    steps = np.exp(-1j * np.pi * wavelength_um * np.multiply.outer(z_um, fy**2 + fx**2))
    return np.abs(np.fft.ifft2(steps * np.fft.fft2(np.exp(1j * phase)))) ** 2


def pupil_phases(count, rms=0.2):
    """Smooth phases on the grid of `SENSOR`, without piston and zero outside the pupil."""
    y, x = (np.indices((48, 48)) - 23.5) / 8
    pupil = np.hypot(y, x) <= 1
    modes = np.array([y, x, x * y, x**2, y**2, x**3])
    phases = np.tensordot(np.random.default_rng(0).normal(size=(count, 6)), modes, 1)
    phases -= phases[:, pupil].mean(axis=1)[:, None, None]
    return rms * pupil * phases / phases[:, pupil].std(axis=1)[:, None, None]


def relative_error(found, truth):
    return np.std(found - truth) / np.std(truth)
