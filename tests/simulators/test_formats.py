"""The solver gets the number that is recorded, or the format is refused with one that would do."""

import re

import pytest

from mfbo_ray import (
    Categorical,
    Command,
    Fidelity,
    FidelityRange,
    InputError,
    Integer,
    Ordinal,
    Problem,
    Real,
)

VARIABLES = {
    "span": Real(1, 4),
    "gap": Real(1e-6, 4e-5),
    "rate": Real(1e-5, 1, log=True),
    "load": Real(-5000, 5000),
    "near": Real(1000, 1001),
    "thin": Real(1e-6, 1),
    "pitch": Real(0, 1000, step=0.25),
    "fixed": Real(0.125, 0.125),
    "ribs": Integer(2, 1200),
    "bolt": Ordinal([2.5, 3, 4]),
    "alloy": Categorical(["al2024", "al7075"]),
}
DERIVED = {"half": "gap / 2", "area": "span * thin", "slow": "rate / 2", "twice": "2 * ribs"}
LEVELS = [Fidelity("low", 0.1, params={"nu": 1.5e-5}), Fidelity("high", 1, params={"nu": 0.5})]


def check(text, fidelities=LEVELS, **options):
    command = Command(["echo", text], **options)
    problem = Problem(VARIABLES, fidelities, evaluate=command, derived=DERIVED)
    problem.evaluate.check(problem, local=True)


def test_ordinary_formats_are_taken():
    check(
        "{span:10.4f} {span:.2f} {span:1.4f} {span:g} {gap:.3e} {gap:12.9f} {rate:.4e} {load:8.1f} "
        "{fixed:.3f} {ribs:4d} {ribs:.0f} {bolt:.1f} {alloy:8s} {half:.4e} {area:.4f} {twice:d} {nu:.1e} "
        "{pitch:.2f} {trial.id:03d} {fidelity:>4}"
    )


@pytest.mark.parametrize(
    "text",
    [
        *("{gap:10.4f}", "{span:.1f}", "{span:.0f}", "{rate:.5f}", "{near:.3e}", "{near:.4g}", "{thin:.4f}"),
        *("{pitch:.1f}", "{fixed:.2f}", "{bolt:.0f}", "{ribs:.2e}", "{half:.6f}", "{slow:.4f}", "{nu:8.4f}"),
        *("{load:8.3f}", "{ribs:3d}", "{twice:3d}", "{span:>8}", "{alloy:4s}", "{alloy:.2s}"),
        *("{span:d}", "{bolt:4d}", "{half:d}"),
    ],
)
def test_a_format_that_changes_the_value_is_refused_with_one_that_does_not(text):
    with pytest.raises(InputError, match=re.escape(f"command: the format in {text}")) as refused:
        check(text)
    check(re.search(r"Write (\{.*?\})", str(refused.value))[1])


def test_the_advice_keeps_the_width_of_a_field():
    with pytest.raises(InputError, match=r"would send .* as 0\.0000\. Write \{gap:10\.\d+[ef]\}"):
        check("{gap:10.4f}")


def test_formats_are_checked_in_the_environment_in_templates_and_for_knobs(tmp_path):
    (tmp_path / "deck").write_text("GAP {gap:10.4f}")
    with pytest.raises(InputError, match="template deck: the format"):
        check("", here=tmp_path, templates={"case": "deck"})
    with pytest.raises(InputError, match="env: the format"):
        check("", env={"GAP": "{gap:.4f}"})
    knobs = FidelityRange({"h": Real(1e-4, 1, log=True)}, {"h": 1e-4}, lambda knob: 1e-4 / knob["h"])
    check("{h:.4e}", knobs)
    for text in ("{h:.4f}", "{fidelity.h:.4f}"):
        with pytest.raises(InputError, match="the format"):
            check(text, knobs)
