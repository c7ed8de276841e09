"""Phase retrieval from intensity images that differ by a known change in the Fourier plane."""

from . import _moved, operators
from ._calibration.calibrate import calibrate
from ._calibration.pictures import calibrate_pyramid, calibrate_zernike
from ._curvature.result import CurvatureResult
from ._curvature.solver import curvature
from ._diagnostics import Diagnostic
from ._errors import PhaseWarning, PluginError
from ._files.images import Images, read_images
from ._files.sensor_reading import load_sensor
from ._files.sensor_writing import save_sensor
from ._grid import Grid
from ._images.shared_flat import shared_flat
from ._modal.reconstructor import ModalReconstructor
from ._modal.registration import Registration, register_mirror
from ._multiplier import Multiplier
from ._optics.apertures import circular_aperture, segmented_aperture
from ._optics.detector import Detector
from ._optics.zernike import zernike_coefficients, zernike_modes
from ._rates.modulation import Modulation
from ._rates.rates import RateEstimate, estimate_rate, intensity_rate, phase_rate
from ._rates.retrieval import retrieve
from ._result import Result
from ._sensors.calibration import Calibration
from ._sensors.derivatives import Gradient
from ._sensors.reconstructor import Reconstructor
from ._sensors.sensor import Sensor
from ._shapes.check import ShapeReport, check_shape
from ._shapes.registry import available_shapes
from ._shapes.shape import Shape
from ._tie.solver import TieSolver, tie
from ._version import __version__ as __version__

_moved.answer_to_former_names()

__all__ = [
    "Calibration",
    "CurvatureResult",
    "Detector",
    "Diagnostic",
    "Gradient",
    "Grid",
    "Images",
    "ModalReconstructor",
    "Modulation",
    "Multiplier",
    "PhaseWarning",
    "PluginError",
    "RateEstimate",
    "Reconstructor",
    "Registration",
    "Result",
    "Sensor",
    "Shape",
    "ShapeReport",
    "TieSolver",
    "available_shapes",
    "calibrate",
    "calibrate_pyramid",
    "calibrate_zernike",
    "check_shape",
    "circular_aperture",
    "curvature",
    "estimate_rate",
    "intensity_rate",
    "load_sensor",
    "operators",
    "phase_rate",
    "read_images",
    "register_mirror",
    "retrieve",
    "save_sensor",
    "segmented_aperture",
    "shared_flat",
    "tie",
    "zernike_coefficients",
    "zernike_modes",
]
