"""Plain NumPy that reads like the equations.

It shares no code with the fast path and is never a fallback: the tests hold the core to it.
Functions take arrays, with Psi sampled in the order of fftfreq, and check nothing.
"""

from .instrument import camera_frame, sensor_image, subdivide
from .rates import intensity_rate, phase_rate
from .sensors import filter_phase, frame, misfit_and_gradient, transfer_phase
from .spectral import mirror_multiply, multiply
from .star_images import ray_image, seeing_image, wave_image
from .through_focus import (
    background_penalty,
    defocused_image,
    paganin_phase,
    stack_images,
    stack_misfit,
    weak_object_transfer,
)
from .transport import tie_exact, tie_teague, tie_uniform

__all__ = [
    "background_penalty",
    "camera_frame",
    "defocused_image",
    "filter_phase",
    "frame",
    "intensity_rate",
    "mirror_multiply",
    "misfit_and_gradient",
    "multiply",
    "paganin_phase",
    "phase_rate",
    "ray_image",
    "seeing_image",
    "sensor_image",
    "stack_images",
    "stack_misfit",
    "subdivide",
    "tie_exact",
    "tie_teague",
    "tie_uniform",
    "transfer_phase",
    "wave_image",
    "weak_object_transfer",
]
