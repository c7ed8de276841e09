# Each factory returns the float32 or float64 variant of its class, by the dtype it is given.
# Arrays must be C-contiguous and of exactly that dtype.
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, TypeAlias, type_check_only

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

MODAL_TILE: int

@type_check_only
class ModalFilter:
    def apply(self, frames: Array, out: Array, threads: int) -> None: ...

def modal_filter(
    weights: Array,
    zero: Array,
    down: Array,
    across: Array,
    chosen: Array,
    matrix: Array,
    scales: Array,
) -> ModalFilter: ...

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
    def move_to(self, unknowns: Array, out: Array, threads: int) -> None: ...
    def jacobian(self, step: Array, out: Array, threads: int) -> None: ...
    def adjoint(self, frames: Array, out: Array, threads: int, **sums: Array) -> None: ...

@type_check_only
class Model:
    def evaluate(self, unknowns: Array, out: Array, threads: int) -> None: ...
    def linearise(self, unknowns: Array, out: Array, threads: int) -> Linearisation: ...
    def set_light(self, amplitude: Array, resting: Array | None) -> None: ...
    def set_masks(self, masks: Array) -> None: ...
    def set_channels(self, values: Array) -> None: ...
    def set_camera(self, taps: Array, gain: Array, background: Array) -> None: ...
    def unpack_masks(self, packed: Array, out: Array) -> None: ...

def optical_model(
    amplitude: Array,
    masks: Array,
    channels: Sequence[Channel],
    source: _Box,
    view: _Box,
    binning: int = 1,
    free_amplitude: bool = False,
    refinements: Sequence[Any] = (),
) -> Model: ...

@type_check_only
class Prior: ...

@type_check_only
class SmoothnessPrior(Prior):
    def halving_weight(self, cycles: float, /) -> float: ...
    def uncertainty(self, weight: float, /) -> float: ...
    def resolved(self, weight: float, /) -> float: ...
    def roughness(self, x: Array, /) -> float: ...
    def precondition(self, x: Array, weight: float, /) -> None: ...

def smoothness(
    domain: Array,
    sensitivity: Array,
    divisor: Array,
    basis: Basis,
    axis_weights: Sequence[float],
    islands: Array | None,
    piston_sensitivity: Sequence[float],
) -> SmoothnessPrior: ...
def ridge(sensitivity: Array, stiffness: Array, reach: float) -> Prior: ...

@type_check_only
class Block: ...

def block(name: str, prior: Prior, copies: int, weight: float, max_weight: float, /) -> Block: ...
def minimise(
    objective: Callable[[Array, Array], tuple[float, float]],
    blocks: Sequence[Block],
    x: Array,
    samples: float,
    iterations: int,
    negligible: float,
    memory: int,
    threads: int,
) -> tuple[int, bool, float, float, float, dict[str, float]]: ...

class Loss(Enum):
    linearised = 0
    amplitude = 1
    plain = 2

class Search(Enum):
    fixed_steps = 0
    descent = 1
    sensor = 2

class FitReport:
    iterations: int
    converged: bool
    residual: float
    unexplained: float
    flux: float
    ambiguity: float
    smoothing: float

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
        shared_flux: bool = False,
    ) -> list[FitReport]: ...

def model_fit(
    model: Model,
    blocks: Sequence[Block],
    lit: Array,
    weights: Array,
    loss: Loss,
    search: Search,
    iterations: int,
    tolerance: float,
) -> ModelFit: ...

# A through-focus stack's fit, in float32.
def spectral_prior(rings: Array, stiffness: Array, inverse: Array, resolved: float, /) -> Prior: ...

class StackMisfit:
    def __init__(
        self, grid: Sequence[int], frame: Sequence[int], planes: int, rings: Array, /
    ) -> None: ...
    def set_noise(self, precision: Array) -> None: ...
    def evaluate(
        self,
        x: Array,
        gradient: Array,
        roots: Array,
        weights: Array | None,
        plane_weights: Array,
        offset: float,
        absorption_ratio: float,
        pupil: Array,  # its amplitude, and the three modes of its phase
        background: Array | None,
        planes: Array,  # each one's three aberrations, shift (y, x) and log-flux
        tables: Array,
        down: Array,
        across: Array,
        by_plane: Array,
        by_ring: Array | None,
        residuals: Array | None,
        by_root: Array | None,
        threads: int,
    ) -> tuple[float, float]: ...

class Lattice:
    def __init__(
        self, rows: int, columns: int, periodic: bool, row_weight: float, column_weight: float, /
    ) -> None: ...

class Transport(Enum):
    uniform = 0
    teague = 1
    exact = 2

class Planes:
    def __init__(
        self, focus: Sequence[float], slope: Sequence[float], match_flux: bool, /
    ) -> None: ...

def find_spikes(image: Array, least: float) -> Array: ...

class TransportReport:
    iterations: int
    residual: float
    converged: bool
    noise: float
    contrast: float

class TransportSolver64:
    def __init__(
        self,
        lattice: Lattice,
        basis: Basis,
        iterations: int,
        tolerance: float,
        stop_at_noise: bool,
        /,
    ) -> None: ...
    def find_stop(self, image: Array, lit: Array, threads: int) -> None: ...
    def solve(
        self,
        method: Transport,
        planes: Planes,
        stack: Array,
        stop: Array | None,
        rim_values: Array | None,
        phase: Array,
        intensity: Array,
        lit: Array,
        threads: int,
    ) -> TransportReport: ...
    def paganin(
        self, image: Array, squared_length: float, intensity: Array, threads: int
    ) -> list[list[float]]: ...
    def finish(
        self, phase: Array, lit: Array, cutoff: float | None, noise: float, threads: int
    ) -> tuple[float, list[list[float]]]: ...

class TransportSolver32(TransportSolver64): ...

# Gradients and bounded domains, in float64. The solvers return (iterations, residual, converged).
def integrate_cumulatively(
    down: Array, across: Array, lit: Array, tile: int, phase: Array
) -> None: ...
def fit_steps(
    down: Array,
    across: Array,
    intensity: Array,
    weights: Sequence[float],
    phase: Array,
    iterations: int,
    tolerance: float,
    threads: int,
) -> tuple[int, float, bool]: ...
def fill_from_rim(
    source: Array,
    rim_values: Array,
    intensity: Array,
    weights: Sequence[float],
    phase: Array,
    iterations: int,
    tolerance: float,
    threads: int,
) -> tuple[int, float, bool]: ...
