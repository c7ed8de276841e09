"""One round of a calibration: all free terms and all frames' wavefronts in one fit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from .._inference.fit import Schedule, fit
from .._inference.model import added
from .estimate import Estimate
from .frames import SensorFrames
from .masks import freed_shapes
from .model import SensorModel
from .terms import FREE_TERMS, REFINEMENTS, wavefronts

# The instrument's numbers trade against the wavefronts along many narrow valleys.
_SCHEDULE = Schedule(0, negligible=2e-4, memory=30, max_step=1.6, unshared=0.3)


def refit(
    estimate: Estimate,
    frames: SensorFrames,
    free: Collection[str],
    iterations: int,
    on_step: Callable[[], object],
    *,
    learned: bool,
) -> Estimate:
    """Return a better estimate. Unless their prior is `learned`, the wavefronts stay as smooth as
    they were, which keeps them from mimicking what the instrument still lacks.
    """
    model = SensorModel(estimate, frames)
    if estimate.last:
        variance = estimate.last.variance
    else:
        variance = 0.1 * float(np.mean(frames.residual(0, model.forward(0)) ** 2))
    frames = replace(frames, variance=variance)

    freed = freed_shapes(model, free)
    for name, term in (FREE_TERMS | REFINEMENTS).items():
        if name in free and (one := term.free(model, frames)):
            freed[name] = one
    if frames.phases is None or "reference" in free:
        freed["wavefronts"] = wavefronts(model, frames, learned)
    if not freed:
        raise ValueError("every term is fixed and the phases are known; nothing is left to fit")
    parameters = {name: one.parameter for name, one in freed.items()}
    start = {name: one.start for name, one in freed.items() if one.start is not None}
    # The fit adds these to the model's terms, which hold them already.
    model.terms = added(model.terms, *(parameters[n].basis.forward(-v) for n, v in start.items()))

    schedule = replace(_SCHEDULE, iterations=iterations, on_step=on_step)
    found = fit(model, frames, parameters, schedule, start)
    for name, one in freed.items():
        estimate = one.store(estimate, found.values[name])
    fits = estimate.fits | dict.fromkeys(freed, found)
    return replace(estimate, misfit=found.squares / len(frames), last=found, fits=fits)
