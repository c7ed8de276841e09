# Each factory returns the float32 or float64 variant of its class, by the dtype it is given.
# Arrays must be C-contiguous and of exactly that dtype.
from collections.abc import Sequence
from enum import Enum
from typing import TypeAlias, type_check_only

from ._arrays import Array

_Box: TypeAlias = tuple[int, int, int, int]  # first row, rows, first column, columns

class Basis(Enum):
    fourier = 0
    cosine = 1
    sine = 2

@type_check_only
class Multiplier:
    def apply(self, values: Array, out: Array, threads: int) -> None: ...

def real_multiplier(real: Array, imaginary: Array | None, basis: Basis) -> Multiplier: ...
def complex_multiplier(symbol: Array) -> Multiplier: ...
@type_check_only
class FourierFilter:
    def reconstruct(
        self, frames: Array, out: Array, flux: float, difference: bool, threads: int
    ) -> list[float]: ...

def fourier_filter(
    real: Array, imaginary: Array | None, reference: Array, support: Array | None
) -> FourierFilter: ...

class Channel:
    def __init__(
        self,
        mask: int = 0,
        frame: int = 0,
        weight: float = 1.0,
        phase_scale: float = 1.0,
        tilt_rows: float = 0.0,
        tilt_columns: float = 0.0,
    ) -> None: ...

@type_check_only
class Linearisation:
    def jacobian(self, step: Array, out: Array, threads: int) -> None: ...
    def adjoint(self, frames: Array, out: Array, threads: int) -> None: ...

@type_check_only
class OpticalModel:
    def evaluate(self, unknowns: Array, out: Array, threads: int) -> None: ...
    def linearise(self, unknowns: Array, out: Array, threads: int) -> Linearisation: ...

def optical_model(
    amplitude: Array,
    masks: Array,
    channels: Sequence[Channel],
    source: _Box,
    view: _Box,
    binning: int = 1,
    free_amplitude: bool = False,
) -> OpticalModel: ...

class Loss(Enum):
    linearised = 0
    amplitude = 1
    plain = 2

class FitSettings:
    def __init__(
        self,
        loss: Loss,
        iterations: int,
        tolerance: float,
        smoothing: Sequence[float],
        ceiling: Sequence[float],
        restarts: Sequence[tuple[float, float]],
    ) -> None: ...

class FitReport:
    iterations: int
    converged: bool
    residual: float
    unexplained: float
    flux: float
    ambiguous: bool

@type_check_only
class ModelFit:
    def solve(
        self,
        frames: Array,
        weights: Array | None,
        unknowns: Array,
        warm: bool,
        flux: float,
        difference: bool,
        threads: int,
    ) -> list[FitReport]: ...

def model_fit(
    model: OpticalModel,
    reference: Array,
    weights: Array,
    domain: Array,
    sensitivity: Array,
    divisor: Array,
    basis: Basis,
    axis_weights: Sequence[float],
    settings: FitSettings,
) -> ModelFit: ...
