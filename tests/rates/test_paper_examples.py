"""The paper's experiments run, and print the tables that the docs show."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(
    set((ROOT / "examples" / "paper").glob("*.py")) - {ROOT / "examples/paper/setting.py"}
)


def rows(text):
    lines = [line for line in text.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def agree(printed, documented):
    """Shares may differ in their last digit, and small ones with where a slow fit stops."""
    if not printed.endswith("%") or not documented.endswith("%"):
        return printed == documented or printed.endswith(" ms")
    found, expected = (float(cell.strip("< %")) for cell in (printed, documented))
    return found == pytest.approx(expected, rel=0.1, abs=0.25)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "out")])
    runpy.run_path(str(script), run_name="__main__")

    manual = "".join(
        (ROOT / "docs" / page).read_text() for page in ("experiments.md", "modulations.md")
    )
    printed, documented = rows(capsys.readouterr().out), rows(manual)
    first = documented.index(printed[0])
    for found, expected in zip(printed, documented[first:], strict=False):
        assert all(map(agree, found, expected)), (found, expected)
    pictures = list((tmp_path / "out").glob("*.png"))
    assert bool(pictures) == ("save_panels" in script.read_text())
    assert all(f"images/{picture.name}" in manual for picture in pictures)


def test_the_manual_runs(capsys):
    page = (ROOT / "docs" / "modulations.md").read_text()
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    u, truth = names["u"], np.fft.fft2(names["field"])
    assert abs(np.vdot(u, truth)) == pytest.approx(np.vdot(truth, truth).real, rel=1e-5)
    assert "useful=True" in capsys.readouterr().out


def test_each_departure_names_a_test_and_each_test_is_named():
    page = (ROOT / "docs" / "equations.md").read_text()
    tests = re.findall(r"def test_(\w+)", (ROOT / "tests/rates/test_equations.py").read_text())
    assert all(f"`{name}`" in page for name in tests)
    assert set(re.findall(r"`(\w+)` \|$", page.partition("## Departures")[2], re.MULTILINE)) <= set(
        tests
    )
