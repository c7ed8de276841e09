"""A term of a sensor while it is free: its parameter, and the way back into an estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._inference.bases import Modes
from .._inference.parameters import Gaussian, Parameter
from .estimate import Estimate
from .model import SensorModel

Store = Callable[[Estimate, Array], Estimate]

_STEP = 0.02  # of a std, for differences


class Freed(NamedTuple):
    """For one round. The next takes its prior about what this one found."""

    parameter: Parameter
    store: Store
    start: Array | None = None
    """The coefficients of the present estimate, unless they are a change of it."""


def numbers(
    model: SensorModel, store: Store, std: float, count: int = 1, lower: float = -np.inf
) -> Freed:
    """Free `count` changes that `store` makes to the light or the camera, each of about `std`."""
    step, own = _STEP * std, model.terms_for(model.estimate)
    moved = [model.terms_for(store(model.estimate, change)) for change in step * np.eye(count)]
    slopes = {name: np.array([(one[name] - own[name]) / step for one in moved]) for name in own}
    slopes = {name: slope for name, slope in slopes.items() if slope.any()}
    assert slopes, "SensorModel.terms_for must follow what `store` changes"
    return Freed(Parameter(Modes(**slopes), Gaussian(std, lower=lower)), store)
