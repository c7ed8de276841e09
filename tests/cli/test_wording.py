"""What the command line says: flags for Python's keywords, and a series' warnings by code."""

import numpy as np
import pytest

import diffphase as dp
from diffphase._cli import build_parser
from diffphase._cli.console import Console
from diffphase._cli.tally import Tally
from diffphase._cli.wording import in_flags
from diffphase._files.output import Output
from diffphase._series.stream import Outcome

FLAGS = build_parser().parse_words(["tie", "a.tif", "-o", "b.tif"]).usage.flags


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("use level=True, or try method='ctf'.", "use --level, or try --method ctf."),
        ("method='paganin' needs delta_beta", "--method paganin needs --delta-beta"),
        ("raise `iterations`", "raise --iterations"),
        ("pass calibrate=False or register=False", "pass --no-calibrate or no --register"),
        ("give regularization=None, or flat=1", "give --regularization none, or --flat 1"),
        ("it is fixed; leave out regularization", "it is fixed; leave out --regularization"),
        ("give level a mask, or leave out a plane", "give --level a mask, or leave out a plane"),
        ("binning must be whole", "--binning must be whole"),
        ("cannot read pixel_size.tif, a/delta_beta or b_level=True", None),
        ("the file's 'pixel_size' is dark; pass --pixel-size", None),
        ("there is no image for Z = 2 in a.zarr::position=2", None),
    ],
)
def test_keywords_become_flags(text, expected):
    assert in_flags(text, FLAGS) == (expected or text)


def test_warnings_are_summed_by_code_and_each_cause_is_told(capsys):
    texts = [
        ("model-mismatch", "the model leaves 10% unexplained; check the mask"),
        ("model-mismatch", "the model leaves 12.5% unexplained; check the mask"),
        ("model-mismatch", "the model leaves 30% unexplained; check the dark"),
        ("noisy", "the model leaves 30% unexplained; take more light"),
    ]
    facts = [{"method": method} for method in ("exact", "exact", "nonlinear", "exact")]
    outcomes = [
        Outcome(np.zeros((2, 2)), (dp.Diagnostic(*text),), found)
        for text, found in zip(texts, facts, strict=True)
    ]
    tally = Tally(Output((4, 2, 2), np.dtype(float), "phase", "rad"), Console())
    list(tally.images(iter(outcomes)))
    tally.summarise()
    said, warned = capsys.readouterr()
    assert [line.removeprefix("diffphase: warning: ") for line in warned.splitlines()] == [
        *(f"frame {n}: {texts[n][1]} [{texts[n][0]}]" for n in (0, 2, 3)),
        '"model-mismatch" holds for 3 of 4 frames: 0, 1, 2',
    ]
    assert "method nonlinear for 1 of 4 frames: 2" in said
