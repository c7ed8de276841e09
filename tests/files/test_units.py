import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffphase._quantities import ENERGY, VOLTAGE, parse_lengths, parse_quantity


@pytest.mark.parametrize(
    "text",
    [
        "0.5um",
        "0.5 µm",
        ".5μm",
        "0.5 micron",
        "0.5Microns",
        "500 nm",
        "500\u00a0NM",
        "5e-7m",
        "+5E-4 mm",
        "5000Å",
        "500 nanometers",
    ],
)
def test_spellings_give_the_very_same_number(text):
    assert parse_quantity(text) == 5e-7


def test_energy_and_voltage():
    assert parse_quantity("20keV", ENERGY) == 20e3
    assert parse_quantity("300 kV", VOLTAGE) == 300e3


@pytest.mark.parametrize(
    ("text", "micrometres"),
    [
        ("0,2.5um", [0, 2.5]),
        ("-1um,0", [-1, 0]),
        ("\u22121 µm, 0, 500 nm", [-1, 0, 0.5]),
        ("-1,0,1um", [-1, 0, 1]),
        ("[-1 0 1 um]", [-1, 0, 1]),
        ("-1um;1um;", [-1, 1]),
        ("-0.2:0.1:0.1um", [-0.2, -0.1, 0, 0.1]),
        ("1um:-500nm:0", [1, 0.5, 0]),
        ("-9,-1:1:1,9um", [-9, -1, 0, 1, 9]),
        ("-1:1:1um,9um", [-1, 0, 1, 9]),
    ],
)
def test_lists_and_ranges(text, micrometres):
    assert parse_lengths(text) == pytest.approx([1e-6 * z for z in micrometres], rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,2.5", "no unit"),
        ("1nm,2,3um", "no unit"),
        ("1um,2", "no unit"),
        ("1 furlong", "unknown unit"),
        ("1ms", "unknown unit"),
        ("nan um", "not a length"),
        ("1um,,2um", "not a length"),
        ("", "not a length"),
        ("1e999m", "too large"),
        ("0:4um", "start:step:stop"),
        ("-4:4:2um", "start:step:stop"),
        ("0:0:1um", "start:step:stop"),
        ("0:1nm:1m", "more than"),
    ],
)
def test_mistakes_are_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_lengths(text)


@settings(derandomize=True, max_examples=300, database=None)
@given(st.text("0123456789.,:;-e umn", max_size=12))
def test_any_text_gives_lengths_or_a_value_error(text):
    try:
        lengths = parse_lengths(text)
    except ValueError:
        return
    assert all(abs(length) <= 1e30 for length in lengths)
