import ast
import copy
import dataclasses
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import diffphase as dp
from diffphase._diagnostics import announce

PAGE = Path(__file__).parents[2] / "docs" / "diagnostics.md"
STALLED = dp.Diagnostic("not-converged", "it stopped early")


def result_with(*warnings):
    return dp.Result(
        phase=np.zeros((2, 2)), converged=False, iterations=1, residual=1.0, method="m",
        warnings=warnings,
    )  # fmt: skip


def codes_in_the_source():
    for path in Path(dp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Diagnostic":
                code = node.args[0]
                if getattr(code, "attr", "") != "code":  # Another's, reworded.
                    assert isinstance(code, ast.Constant), f"{path}:{node.lineno}: spell it out"
                    yield code.value


def test_a_diagnostic_is_its_text():
    assert STALLED == "it stopped early"
    assert repr(STALLED) == "'it stopped early'"
    assert json.dumps([STALLED]) == '["it stopped early"]'


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_codes_survive_pickles_and_copies(protocol):
    result = copy.deepcopy(pickle.loads(pickle.dumps(result_with(STALLED), protocol)))
    assert result.warnings == ("it stopped early",)
    assert result.codes == ("not-converged",)
    assert pickle.loads(pickle.dumps(dp.PhaseWarning(STALLED), protocol)).code == "not-converged"


def test_plain_texts_are_uncoded():
    assert result_with("stored earlier", STALLED).codes == ("uncoded", "not-converged")
    assert dp.PhaseWarning().code == "uncoded"


def test_each_distinct_diagnostic_is_issued_with_its_code_at_the_callers_line():
    with pytest.warns(dp.PhaseWarning) as caught:
        announce([STALLED, dp.Diagnostic("saturated", "it clips"), STALLED])
    assert [w.message.code for w in caught] == ["not-converged", "saturated"]
    assert {w.filename for w in caught} == {__file__}


def test_the_manual_lists_each_code_once_with_its_cause_and_cure():
    page = PAGE.read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([a-z]+(?:-[a-z]+)*)` \| \S.* \| \S.* \|$", page, re.MULTILINE)
    assert sorted(listed) == sorted(set(codes_in_the_source()))


def test_a_dry_mass_needs_a_levelled_background():
    result = dataclasses.replace(result_with(), wavelength=5e-7)
    with pytest.warns(dp.PhaseWarning, match="level=True"):
        result.dry_mass_density()
    assert not dataclasses.replace(result, ground=result.phase == 0).dry_mass_density().any()
