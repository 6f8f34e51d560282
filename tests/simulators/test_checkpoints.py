"""An answer is the attempt's own, and the same after a restart from a checkpoint as in one go."""

import pytest
from support import square

from mfbo_ray import Command, Fidelity, InputError
from mfbo_ray.simulators.attempt import attempt
from mfbo_ray.simulators.base import Run

VALUES = {1: 1, 2: 2, 3: 2, 4: 8, 5: 4}
TITLES = "echo step part"


def rows(*steps):
    return "; ".join(f"echo {step} {VALUES[step]}" for step in steps)


@pytest.fixture
def run(tmp_path):
    def run(line, value=None, *, killed=False, resumes=True, **options):
        command = Command(
            ["sh", "-c", line + "; kill -KILL $$" * killed],
            here=tmp_path,
            outputs={"value": value} if value else {},
            **options,
        )
        trial = Run({}, "low", tmp_path / "trial", resumes=resumes)
        outcome = attempt(command, ["value"], trial, "all", lists=["value"])
        assert outcome.signalled or not killed
        return outcome

    return run


@pytest.mark.parametrize(
    "attempts",
    [
        pytest.param([f"({rows(3, 4, 5)}) >> h"], id="goes on"),
        pytest.param([f"({rows(2, 3, 4, 5)}) >> h"], id="goes on from an older checkpoint"),
        pytest.param([f"({TITLES}; {rows(1, 2, 3, 4, 5)}) >> h"], id="reprints"),
        pytest.param([f"({TITLES}; {rows(1, 2, 3, 4, 5)}) > h"], id="rewrites"),
        pytest.param([f"({rows(2, 3, 4)}; printf '5 9') >> h", f"({rows(4, 5)}) >> h"], id="killed twice"),
    ],
)
def test_a_table_gives_the_sum_mean_and_list_of_one_run(run, tmp_path, attempts):
    expected = {"sum": 17, "mean": 3.4, "all": [1, 2, 2, 8, 4]}
    cases = [({"column": "part", "reduce": reduce}, value) for reduce, value in expected.items()]
    cases.append(({"column": "part", "reduce": "sum", "last": 4}, 16))
    cases.append(({"column": ["step", "part"], "reduce": "all"}, [list(pair) for pair in VALUES.items()]))
    outputs = {f"y{number}": {"file": "h", **pattern} for number, (pattern, _) in enumerate(cases)}
    for line in [f"({TITLES}; {rows(1, 2)}) > h", *attempts]:
        command = Command(["sh", "-c", line + "; kill -KILL $$" * (line != attempts[-1])], outputs=outputs)
        outcome = attempt(command, [], Run({}, "low", tmp_path / "t", resumes=True), "all", lists=outputs)
    assert (outcome.error, list(outcome.outputs.values())) == (None, [value for _, value in cases])


@pytest.mark.parametrize(
    ("pattern", "value"),
    [({}, 4), ({"reduce": "max"}, 7), ({"reduce": "first"}, 7), ({"reduce": "mean", "last": 2}, 3)],
)
def test_a_log_gives_what_repeated_lines_cannot_change(run, pattern, value):
    pattern = {"regex": r"part (\S+)", **pattern}
    run("printf 'part 7\\npart 2\\npart 9'", pattern, killed=True)
    assert run("echo part 2; echo part 4", pattern).outputs == {"value": value}


TABLE = {"file": "h", "column": "part"}


@pytest.mark.parametrize(
    ("first", "second", "pattern"),
    [
        (f"({TITLES}; {rows(1, 2)}) > h", "echo nothing to do", TABLE),
        (f"({TITLES}; {rows(1, 2)}) > h", "echo '# restart' >> h", TABLE),
        (f"({TITLES}; {rows(1, 2)}) > h", f"({TITLES}; {rows(3, 4)}) > h", TABLE | {"reduce": "sum"}),
        (f"({TITLES}; {rows(1, 2)}) > h", f"({TITLES}; {rows(3, 4)}) > h", TABLE | {"reduce": "min"}),
        (f"({TITLES}; {rows(2, 1)}) > h", f"({rows(4, 3)}) >> h", TABLE | {"reduce": "sum"}),
        ("echo part 1", "echo restart", r"part (\S+)"),
        ("echo part 1", "true", r"part (\S+)"),
        ("echo part 1; echo part 2", "echo part 2", {"regex": r"part (\S+)", "reduce": "sum", "last": 2}),
        ("echo 1", "true", None),
        ("echo 1 > result.json", "true", None),
    ],
)
def test_a_trial_whose_answer_is_in_doubt_after_a_restart_starts_anew(run, tmp_path, first, second, pattern):
    run(f"touch checkpoint; {first}", pattern, killed=True)
    outcome = run(second, pattern)
    assert outcome.signalled and "must start anew" in outcome.error
    assert run("test ! -e checkpoint && echo 5").outputs == {"value": 5}
    assert (tmp_path / "trial.lost/checkpoint").exists()


@pytest.mark.parametrize("reduce", ["sum", "mean", "all"])
def test_a_history_without_steps_is_refused_with_checkpoints(reduce):
    def check(checkpoints, **more):
        command = Command(["true"], outputs={"value": {"regex": "(.)", "reduce": reduce, **more}})
        command.check(square(command, [Fidelity("only", 1, checkpoints=checkpoints)]), local=True)

    check(False)
    check(True, last=50)
    with pytest.raises(InputError, match="with checkpoints nothing tells"):
        check(True)


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("name", ["result.json", "h"])
@pytest.mark.parametrize("key", ["files", "templates"])
def test_a_file_of_the_users_is_an_answer_only_if_the_run_writes_it(run, tmp_path, key, name, resumed):
    (tmp_path / name).write_text("9\n")
    options = {key: [name] if key == "files" else {name: name}, "resumes": resumed}
    pattern = {"file": name, "regex": r"(\d)"} if name == "h" else None
    if resumed:
        run("true", pattern, killed=True, **options)
    assert not run("true", pattern, **options).outputs
    assert run(f"echo 9 > {name}", pattern, **options).outputs == {"value": 9}


def test_a_copy_that_a_kill_has_cut_is_made_again(run, tmp_path):
    (tmp_path / "mesh").write_text("125")
    (tmp_path / "trial").mkdir()
    (tmp_path / "trial/mesh").write_text("1")
    assert run("cat mesh", files=["mesh"]).outputs == {"value": 125}


def test_a_trial_may_write_to_its_start_and_link_to_it(tmp_path):
    start = tmp_path / "00000"
    start.mkdir()
    (start / "field").write_text("3")
    (start / "latest").symlink_to(start / "field")
    line = "cat {trial.start}/latest; echo 8 > {trial.start}/latest; ln -s {trial.start}/field link"
    for name in ("00001", "00002"):
        trial = Run({}, "fine", tmp_path / name, start=start)
        assert attempt(Command(["sh", "-c", line]), ["value"], trial, "all").outputs == {"value": 3}
        assert (tmp_path / name / "link").read_text() == "3"
    assert sorted(path.name for path in tmp_path.glob("0*")) == ["00000", "00001", "00002"]
