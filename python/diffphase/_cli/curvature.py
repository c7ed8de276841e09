"""diffphase curvature: a telescope's wavefront from two defocused images of a star."""

import argparse
import re
from pathlib import Path

import numpy as np

import diffphase as dp

from .._arrays import Array
from .._files.names import Source
from .._files.output import Output
from .._files.writers import write_images
from .._quantities import LENGTH
from .console import Console
from .inputs import Inputs, add_input_arguments
from .parsing import UsageError, number, positive, whole_number
from .provenance import outcome_of, provenance
from .running import check_outputs, settings_for

_LENGTHS = {
    "diameter": "of the telescope's pupil, such as 1.2m",
    "focal-length": "of the whole telescope",
    "offset": "from the focus to either image",
    "pixel-size": "the camera's, times any binning",
    "wavelength": "the band's middle",
}
_NAMED = [
    "focus",
    "astigmatism 45",
    "astigmatism 0",
    "coma y",
    "coma x",
    "trefoil y",
    "trefoil x",
    "spherical",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("telescope").add_argument
    for name, meaning in _LENGTHS.items():
        add(f"--{name}", type=positive(LENGTH), required=True, metavar="LENGTH", help=meaning)
    add("--obstruction", type=number, default=0.0, help="the inner diameter over the outer (0)")
    add_input_arguments(parser, "the intra-focal image and then the extra-focal one")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="the phase in radians, such as .fits")
    add("--plot", type=Path, metavar="FILE", help="rings, model and wavefront: .png, .pdf or .svg")
    add("--threads", type=whole_number, metavar="N")


def _extra_comes_first(first: Source, second: Source) -> bool:
    """By the words in which the arrays', the files' or else the folders' names differ."""

    def sides(source: Source) -> list[Array]:
        names = source.dataset or "", source.path.name, str(source.path.absolute().parent)
        words = ("intra", "extra(?!ct)")
        return [np.array([len(re.findall(w, name.lower())) for w in words]) for name in names]

    for one, other in zip(sides(first), sides(second), strict=True):
        intra, extra = one - other
        if intra * extra < 0:
            return bool(extra > 0)
    return False


def _read_pair(inputs: Inputs, console: Console) -> list[Array]:
    """Two files, each averaged if it is a cube, or one file of two images."""
    sources, images = inputs.sources, []
    if len(sources) > 2:
        raise UsageError(f"give two images, intra and then extra, not {len(sources)} files")
    # A pattern or a folder lists them by the alphabet, which would turn the wavefront's sign.
    if len(sources) == 2 and _extra_comes_first(*sources):
        sources.reverse()
    for source in sources:
        with inputs.open_sources([source], inputs.reading) as stack:
            inputs.tell(stack, [source])
            if len(sources) == 2:
                images.append(stack.mean())
            elif stack.count == 2:
                images += [stack.read(0), stack.read(1)]
            else:
                raise UsageError(f"give two images, intra and then extra, not {stack.count}")
    console.say(f"intra: {sources[0]}; extra: {sources[-1]}")
    return images


def run(options: argparse.Namespace, console: Console) -> None:
    inputs = Inputs(options, console, reorder=False)
    check_outputs(options, inputs)
    pair = _read_pair(inputs, console)
    check_outputs(options, inputs)  # With the files that those two refer to.
    result = dp.curvature(*pair, **settings_for(dp.curvature, options))
    modes, error = result.zernikes_nm, (result.error or 0) * options.wavelength * 1e9 / (2 * np.pi)
    state = "converged" if result.converged else "NOT converged"
    console.say("seeing {:.2f} and {:.2f} arcsec; the fit ".format(*result.seeing_arcsec) + state)
    console.say(f"wavefront {np.linalg.norm(modes):.0f} nm rms, good to about {error:.2g} nm")
    for noll, name in enumerate(_NAMED, start=4):
        console.say(f"  Z{noll:<3}{name:<15}{modes[noll - 1]:8.1f} nm")
    console.say(f"  {'all higher modes':<19}{np.linalg.norm(modes[3 + len(_NAMED) :]):8.1f} nm")
    if options.output:
        facts = outcome_of(result, result.phase).facts | {
            "warnings": console.warnings,
            "error": result.error,
            "zernikes_nm": modes,
            "seeing_arcsec": result.seeing_arcsec,
        }
        record = provenance(options, inputs) | {"result": facts}
        pitch = options.diameter / (np.ptp(np.nonzero(result.phase)) + 1)
        output = Output(result.phase.shape, np.dtype(float), "phase", "rad", (pitch,) * 2, record)
        write_images(options.output, output, [result.phase])
        console.say(f"wrote {options.output}")
    if options.plot:
        result.plot(options.plot)
        console.say(f"wrote {options.plot}")
