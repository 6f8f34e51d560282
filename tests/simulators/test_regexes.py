"""A user's regular expression gives the whole of the last number, or fails the trial."""

import math

import pytest

from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.patterns import Pattern

PLAIN = r"cd = ([-\d.eE+]+)"


@pytest.fixture
def read(tmp_path):
    def read(regex, text, **keys):
        (tmp_path / "stdout.log").write_text(text)
        return Pattern(regex, **keys).read(tmp_path)

    return read


@pytest.mark.parametrize(
    "regex",
    [
        PLAIN,
        r"cd\s*=\s*(?P<cd>\d+\.\d+)",
        r"cl = [\d.]+ cd = ([\d.]+)$",
        r"(?i)(?:CD) = (\d\.\d|none)",
        r"[(]?cd.*?([\d.]+)",
    ],
)
@pytest.mark.parametrize(
    "last",
    [
        "cl = 0.5 cd = NaN",
        "cl = NaN cd = NaN",
        "cl = 0.5 cd = -nan(ind)",
        "cl = 0.5 cd =       Infinity",
        "cl = inf cd = -inf",
        "cl = 0.5 cd = ****",
        "cl =******* cd =*******",
        "cl = 0.5 cd = 1.#INF00",
        "cl = 0.5 cd = 0,8",
    ],
)
def test_a_last_value_that_the_regex_cannot_match_never_gives_the_one_before(read, regex, last):
    if last.endswith("0,8") and regex not in (PLAIN, r"[(]?cd.*?([\d.]+)"):
        last = "cl = 0.5 cd = -0.8"
    with pytest.raises(BadAnswer):
        read(regex, f"cl = 0.4 cd = 0.9\n{last}\nEnd\n")


@pytest.mark.parametrize(
    ("regex", "text", "reason"),
    [
        (r"cd = (\d+\.\d+)", "cd = 0.9\ncd = 1e-05\n", "does not match '1e-05'\n +line: cd = 1e-05"),
        (PLAIN, "cd = 0.9\ncd = \x1b[31m7.5\x1b[0m\n", "a number has gone wrong"),
        (r"cd = (\S+)", "cd = 0.9\ncd =-0.8\n", "line: cd =-0.8"),
        (r"cd = ([\d.]+) N", "cd = 0.9 N\ncd = 1.5D-03 N\n", "does not match '1.5D-03'"),
        (r"cd.*?([\d.]+)", "cd = 0.9\ncd = NaN at step 2\n", "does not match 'NaN'"),
        (r"cd\n *([\d.]+)", "cd\n 0.9\ncd\n nan\n", "does not match 'nan'"),
        (r"^\d+ [\d.]+ ([\d.]+)", "1 0.5 0.9\n2 nan nan\n", "line: 2 nan nan"),
        (r"cd = (\d+)", "cd = 1.5\n", "only '1' of '1.5'"),
        (r"cd = (\d\.\d\d)", "cd = 1.567E+02\n", r"only '1.56' of '1.567E\+02'"),
        (r"cd.*?(\d+\.\d+)", "cd = -1.5\n", "only '1.5' of '-1.5'"),
        (r"cd.*(\d+)", "cd = 1.5E-03\n", "only '3' of '1.5E-03'"),
        (r"cd = ([\d.]+)", "cd = 1,234.5\n", "only '1' of '1,234.5'"),
    ],
)
def test_a_number_that_is_missed_or_caught_in_part_fails_and_shows_its_line(read, regex, text, reason):
    with pytest.raises(BadAnswer, match=reason):
        read(regex, text)


@pytest.mark.parametrize(
    ("regex", "text", "value"),
    [
        (PLAIN, "cd = 1.5D-03\n", 1.5e-3),
        (r"cd = (\d\.\d+)", "cd = 1.5-103,\n", 1.5e-103),
        (r"cd = (\d\.\d+)", "So cd = 1.5. Done\n", 1.5),
        (r"cd = (\d+)", "cd = 15.\n", 15),
        (r"cd = -([\d.]+)", "cd = -1.5\n", 1.5),
        (PLAIN, "cd = NaN\ncd = 0.8\ncl = NaN\ninfo: cd = information\n", 0.8),
        (r"(\d+\.\d+)", "0.8\n*** done in 2 s ***\n********\n", 0.8),
        (r"node 7: ([\d.]+)", "node 7: 0.8\nnode 8: NaN\n", 0.8),
        (r"^\d+,(\d+)", "1,20,0.5\n", 20),
        (r"^.{9}(.{9})", "   0.60001234.5678\n", 1234.5678),
        (r"(\d\.\d)-", "1.5-2.5\n", 1.5),
        (r"run-(\d+)", "run-12\n", 12),
        (r"mass=([\d.]+)kg", "mass=2.5kg\n", 2.5),
    ],
)
def test_a_sound_number_is_read_whatever_else_the_log_holds(read, regex, text, value):
    assert read(regex, text) == value


def test_a_missed_value_fails_each_reduction_that_would_use_it(read):
    text = "cd = 0.9\ncd = NaN\ncd = 0.7\ncd = 0.5\n"
    assert math.isclose(read(PLAIN, text, reduce="mean", last=2), 0.6)
    with pytest.raises(BadAnswer, match="does not match 'NaN'"):
        read(PLAIN, text, reduce="min")


@pytest.mark.parametrize("regex", [PLAIN, r"cd\s*=\s*(?P<cd>[\d.]+) N", r"(?i)(?:CD.*?(\d\.\d))"])
@pytest.mark.parametrize(
    "last",
    ["it 2 cd = N/A\n", "it 2 cd = stalled\n", "it 2 cd = \nEnd\n", "it 2 cd =", "Final cd = diverged.\n"],
)
def test_a_label_with_no_number_never_gives_the_value_before(read, regex, last):
    text = f"it 1 cd = 0.9 N\n{last}"
    with pytest.raises(BadAnswer, match=f"no number.*\n +line: {last.splitlines()[0]}"):
        read(regex, text)
    assert read(regex, text + "\nit 3 cd = 0.7 N\n") == 0.7


def test_a_label_with_no_number_is_seen_far_below_the_last_value(read):
    with pytest.raises(BadAnswer, match="line: cd failed"):
        read(r"cd +([\d.]+)", "cd 0.9\n" + "working\n" * 300_000 + "cd failed\n")


@pytest.mark.parametrize("label", ["cd ", "cd: "])
@pytest.mark.parametrize(
    "prose",
    [
        "Writing cd to file",
        "Writing cd: done",
        "Computing cd:",
        "cd is saved",
        "Plot of cd failed",
        "cdp: N/A",
    ],
)
def test_prose_that_holds_the_label_is_passed_over(read, label, prose):
    assert read(r"cd:?\s*([\d.]+)", f"{label}0.9\n{prose}\n") == 0.9


@pytest.mark.parametrize("regex", [PLAIN, PLAIN + "$", PLAIN + ".*"])
@pytest.mark.parametrize("number", ["4.7k", "4k7", "2Meg", "3.3u", "2.2m"])
def test_a_number_with_a_scale_factor_fails(read, regex, number):
    with pytest.raises(BadAnswer, match=f"line: cd = {number}"):
        read(regex, f"cd = 980\ncd = {number}\n")


@pytest.mark.parametrize("unit", ["kg", "mm", "K", "m/s", "m2", "m^2", "MPa", " m"])
def test_a_unit_is_no_scale_factor(read, unit):
    assert read(PLAIN, f"cd = 12.5{unit}\n") == 12.5
    assert read(PLAIN + "m", "cd = 12.5m\n") == 12.5


@pytest.mark.parametrize("regex", [PLAIN, r"cd = (\S+)"])
@pytest.mark.parametrize("rest", [", cl = 2", ".", ";", ").", '",'])
def test_punctuation_after_a_number_is_passed_over(read, regex, rest):
    assert read(regex, f"cd = 12.5{rest}\n") == 12.5
    with pytest.raises(BadAnswer):
        read(regex, f"cd = 1,250{rest}\n")
