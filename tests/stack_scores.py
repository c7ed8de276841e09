"""How `tie` does on the population's stacks, beside a linear filter that is tuned on the truth."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from specimens import SIZE

import diffphase as dp

FAULTS = ("loses", "silent", "misjudged", "false_alarm")


def without_plane(image):
    y, x = np.indices(image.shape) - (np.reshape(image.shape, (2, 1, 1)) - 1) / 2
    return (
        image - image.mean() - sum(ramp * np.vdot(ramp, image) / np.sum(ramp**2) for ramp in (y, x))
    )


def error_of(found, case):
    """The rms error as a share of the phase's rms. Offset and tilt, which images lack, are free."""
    scored = (np.s_[case.rim : SIZE - case.rim],) * 2
    wrong, true = (without_plane(one[scored]) for one in (found - case.phase, case.phase))
    return float(wrong.std() / true.std())


def filtered_phases(case):
    """Tikhonov's inverse of the weak object's transfer function, for each of many weights.

    It knows what `tie` is told. A cosine transform continues the frame by its mirror images.
    """
    stated = case.stated
    optics = replace(
        case.optics,
        objective=stated.get("objective_na", np.inf),
        condenser=stated.get("condenser_na", 0.0),
    )
    # The field is two frames wide, so its first frequencies are those of the frame's cosines.
    pupils = (optics.pupil(case.z, lean)[:, :SIZE, :SIZE] for lean in optics.source())
    overlap = np.mean([pupil * pupil[:, :1, :1].conj() for pupil in pupils], axis=0)
    if "delta_beta" in stated:
        gains = 2 * (overlap.real / stated["delta_beta"] - overlap.imag)
        contrasts = case.images / stated["flat"] - 1
    else:  # Dividing by the mean image removes absorption and dust.
        gains = 2 * (overlap.imag.mean(axis=0) - overlap.imag)
        even = case.images / case.images.mean(axis=(1, 2), keepdims=True)
        contrasts = even / even.mean(axis=0) - 1
    matched = np.sum(gains * fft.dctn(contrasts, axes=(1, 2)), axis=0)
    power = np.sum(gains**2, axis=0)
    return [fft.idctn(matched / (power + weight)) for weight in np.geomspace(1e-8, 1, 25)]


class Score(NamedTuple):
    """Errors are shares of the phase's rms."""

    error: float
    filter_error: float
    estimate: float  # the result's own; NaN if it has none
    codes: tuple[str, ...]
    method: str

    @property
    def loses(self):
        return self.error > 1.25 * self.filter_error + 0.02

    @property
    def silent(self):
        return self.error > 0.2 and not self.codes

    @property
    def misjudged(self):
        """The estimate is missing, or off by more than three times and a point."""
        low, high = np.sort([self.error, self.estimate])
        return not high < 3 * low + 0.01

    @property
    def false_alarm(self):
        return self.error < 0.05 and bool(self.codes)


def score(case, **options):
    with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
        result = dp.tie(case.images, threads=1, **case.options | options)
    return Score(
        error_of(result.phase, case),
        min(error_of(phase, case) for phase in filtered_phases(case)),
        np.nan if result.error is None else float(result.error / case.phase.std()),
        result.codes,
        result.method,
    )


def summary(scores):
    """The median errors, and the share of the scores that have each of `FAULTS`."""
    medians = {name: np.median([getattr(s, name) for s in scores]) for name in Score._fields[:2]}
    return medians | {name: np.mean([getattr(s, name) for s in scores]) for name in FAULTS}
