"""The options of `diffphase tie`."""

import argparse
import math
import os
from typing import Any

from .._quantities import ENERGY, LENGTH, VOLTAGE, parse_lengths, parse_quantity
from .inputs import add_input_arguments
from .parsing import crop, explained, number, or_words, pixel_size, positive, whole_number
from .running import add_output_arguments

_METHODS = ("auto", "uniform", "teague", "exact", "ctf", "nonlinear", "paganin")
_QUANTITIES = ("phase", "optical-path", "thickness", "dry-mass", "induction", "exit-wave")


def _aperture_or_ring(text: str) -> float | list[float]:
    radii = [number(part) for part in text.split(":")]
    return radii[0] if len(radii) == 1 else radii


def _source_distances(text: str) -> float | list[float]:
    return list(parse_lengths(text)) if "," in text else positive(LENGTH)(text)


def _angles(text: str) -> list[float]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError("needs two angles, Y,X, such as 0.01,0")
    return [number(part) for part in text.split(",")]


def _number_or_file(text: str) -> float | str:
    try:
        return float(text) if math.isfinite(float(text)) and not os.path.exists(text) else text
    except ValueError:
        return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "example: diffphase tie I0.tif Iz.tif --z 0,2.5um --wavelength 550nm "
        "--pixel-size 0.2325um -o phase.tif --plot phase.png"
    )
    _add_geometry(parser.add_argument_group("geometry (lengths need units)"))
    _add_apertures(parser.add_argument_group("apertures (default: from the file)"))
    _add_aberrations(parser.add_argument_group("aberrations"))
    _add_solver(parser.add_argument_group("solver"))
    _add_preparation(parser.add_argument_group("preparation"))
    add_input_arguments(parser, "the images")
    add_output_arguments(parser, "the result")
    add = parser.add_argument_group("quantity").add_argument
    add(
        "--level",
        action="store_true",
        help="make the empty background flat and zero",
    )
    add(
        "--background",
        "--ground",
        dest="ground",
        metavar="FILE",
        help="the same, on a mask that is bright where it is empty",
    )
    add("--quantity", choices=_QUANTITIES, help="default: phase; dry-mass is in pg/um2, and levels")
    add("--increment", type=number, metavar="ML/G", help="refractive, for dry-mass (0.18)")
    add("--index-difference", type=number, metavar="DN", help="object's index minus the medium's")
    add(
        "--thickness",
        type=positive(LENGTH),
        metavar="LENGTH",
        help="of a magnetic film, for an induction in T, not T m",
    )
    add("--unit", choices=("m", "mm", "um", "nm"), help="of a path or thickness (m)")


def _add_geometry(group: argparse._ArgumentGroup) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--z",
        type=explained(parse_lengths),
        metavar="LIST",
        help="each plane's defocus: -1um,0,1um or -4:2:4um (default: from the file)",
    )
    add("--z-step", type=explained(parse_quantity), metavar="LENGTH", help="for even planes")
    add = group.add_mutually_exclusive_group().add_argument
    add("--wavelength", type=positive(LENGTH), metavar="LENGTH", help="in vacuum, such as 550nm")
    add("--energy", type=positive(ENERGY), help="of X-ray photons, such as 20keV")
    add("--voltage", type=positive(VOLTAGE), help="that accelerates electrons, such as 300kV")
    add = group.add_argument
    add(
        "--pixel-size",
        type=pixel_size,
        metavar="LENGTH",
        help="at the object; dy,dx if not square (default: from the file)",
    )
    add("--medium-index", type=number, metavar="N", help="where z is measured (the file's, or 1)")
    add("--reverse-z", action="store_true", help="negate every z, if objects come out as pits")
    add(
        "--source-distance",
        type=explained(_source_distances),
        metavar="LENGTH|LIST",
        help="from a cone's source, or one for each plane; z and pixel are then the detector's",
    )
    add(
        "--angles",
        metavar="LIST|FILE",
        help="of a scan's projections: 0:0.1:179.9deg, or a text of degrees (default: the file's)",
    )
    add("--focus-plane", type=number, metavar="N", help="the plane at z = 0, counted from 1")
    add(
        "--focus",
        type=or_words(parse_quantity, auto="auto"),
        metavar="Z|auto",
        help="the z at which the phase is wanted (0)",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--planes", type=whole_number, metavar="N", help="a series: every N images are a stack")
    add("--plane-axis", type=whole_number, metavar="AXIS", help="the planes' axis, from 0")


def _add_apertures(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--objective-na", type=number, metavar="NA")
    add(
        "--condenser-na",
        type=_aperture_or_ring,
        metavar="NA",
        help="0 for a laser, inner:outer for a ring; estimated if it is not known",
    )
    add("--source", metavar="FILE", help="a picture of the condenser's aperture, out to that NA")


def _add_aberrations(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--spherical-aberration",
        type=explained(parse_quantity),
        metavar="LENGTH",
        help="an electron lens's Cs, such as 1.2mm",
    )
    add("--spherical-waves", type=number, metavar="RMS", help="an objective's, in waves")
    add("--beam-tilt", type=_angles, metavar="Y,X", help="the light's angles to the axis, in rad")
    add("--detector-blur", type=number, metavar="PIXELS", help="its point spread's sigma")


def _add_solver(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--method", choices=_METHODS, default="auto")
    add("--boundary", choices=("neumann", "periodic", "dirichlet"), default="neumann")
    add(
        "--boundary-values",
        type=_number_or_file,
        metavar="NUMBER|FILE",
        help="the phase there, for dirichlet",
    )
    add(
        "--field-stop",
        type=or_words(str, auto="auto", none=None),
        default="auto",
        metavar="auto|none|FILE",
        help="the lit region; a file is a mask",
    )
    add(
        "--regularization",
        type=or_words(parse_quantity, auto="auto", none=None),
        default="auto",
        metavar="auto|none|LENGTH",
        help="the period at which the phase is halved",
    )
    add("--delta-beta", type=number, metavar="RATIO", help="of a single material (Paganin)")
    add("--pure-phase", action="store_true", help="the object absorbs nothing")
    add(
        "--calibrate",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="let nonlinear find each plane's z and shift (on)",
    )
    add("--iterations", type=whole_number, metavar="N", help="the limit for iterative methods")
    add("--tolerance", type=number, help="the relative accuracy at which they stop")
    add(
        "--dtype",
        choices=("float64", "float32"),
        help="default: float64; float32 with --delta-beta, if the images or the output are",
    )
    add("--warm-start", action="store_true", help="start from the first stack's instrument")
    add("--threads", type=whole_number, metavar="N")


def _add_preparation(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    frames: dict[str, Any] = {"action": "append", "type": _number_or_file, "metavar": "FILE"}
    add("--dark", **frames, help="images without light: one a plane, or averaged; or a number")
    add(
        "--flat",
        **frames,
        help="images without the object, likewise; or shared: what the fields have in common",
    )
    add("--flat-after", action="append", metavar="FILE", help="flats from the end of a scan")
    add(
        "--normalized",
        "--normalised",
        action="store_true",
        help="the images are divided by their flat already, so air is 1",
    )
    add("--valid", metavar="FILE", help="a mask that is above 0 where a pixel was recorded")
    add("--crop", type=crop, metavar="R0:R1,C0:C1", help="rows and columns to keep, from 0")
    add("--binning", type=whole_number, default=1, metavar="N", help="average N x N pixels")
    add("--register", action="store_true", help="undo sideways drift between the planes")
    add(
        "--match-flux",
        action=argparse.BooleanOptionalAction,
        help="scale the planes to equal totals (on, except with dirichlet)",
    )
    add("--saturation", type=number, metavar="COUNTS", help="the level at which the camera clips")
    add(
        "--hot-pixels", action=argparse.BooleanOptionalAction, default=True, help="repair them (on)"
    )
