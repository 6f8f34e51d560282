"""A run that says how it ended is judged alike in an answer and in a table's row."""

import enum
import json

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize, rosen

from mfbo_ray import Categorical, Command, InputError, Limit, Problem, Real
from mfbo_ray.config.data_sources import read_data
from mfbo_ray.problem.answers import read_answer_of
from mfbo_ray.problem.statuses import status_of
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.attempt import attempt_of
from mfbo_ray.simulators.base import Run

PLAIN = Problem({"a": Real(0, 1)})


def last_row(fields, problem=PLAIN):
    return read_data([{"a": 0.1, "value": 5}, {"a": 0.5, "value": 1, **fields}], problem)[-1]


def attempted(folder, evaluate, problem=PLAIN, x=None):
    problem = Problem(problem.variables, evaluate=evaluate, constraints=problem.constraints)
    return attempt_of(problem, Run(x or {"a": 0.5}, "target", folder / "trial"), "failed")


@pytest.mark.parametrize(
    "fields",
    [
        {"converged": False},
        {"Converged": 0},
        {"is_converged": "no"},
        {"Converged": "N"},
        {"Result": "FAILED"},
        {"convergence": "diverged"},
        {"notes": "did not converge"},
        {"valid": "invalid"},
        {"ok": False},
        {"valid": False},
        {"converged": [True, False]},
        {"converged": -3},
        {"success": np.False_},
        {"success": True, "status": "diverged"},
        {"status": "max iterations"},
        {"status": -1},
        {"failed": 3},
        {"returncode": 139},
        {"ExitCode": "0:9"},
        {"job_state": "F", "Exit_status": -29},
        {"STAT": "EXIT"},
        {"error": "meshing failed"},
        {"error": "OOM"},
        {"error": "3 elements are inverted"},
        {"error": True},
        {"errors": ["no licence"]},
        {"error": {"code": 7, "message": "no mesh"}},
        {"error": ZeroDivisionError()},
        {"state": enum.IntEnum("TrialState", ["COMPLETE", "FAIL"]).FAIL},
    ],
    ids=str,
)
def test_what_says_that_it_failed_is_no_result(fields):
    with pytest.raises(BadAnswer, match=f"no result: {list(fields)[-1]} is"):
        read_answer_of(PLAIN, {"value": 1, **fields}, "target")
    assert last_row(fields).error.startswith(f"{list(fields)[-1]} is")


@pytest.mark.parametrize(
    "fields",
    [
        {"converged": True, "error": None},
        {"converged": 12},
        {"Converged?": "Y", "error": "N"},
        {"Result": "OK", "notes": "bad", "quality": "bad"},
        {"symmetric": False, "painted": "no", "site": "CA", "flow": "stalled"},
        {"loss": "squared_error", "mode": "shear failure", "log": "error: 1e-6"},
        {"info": {"converged": True, "state": "solid"}, "attempts": ["failed", "ok"]},
        {"status": "converged in 12 iterations", "valid": -0.3},
        {"status": "ok", "error": ""},
        {"status": 0},
        {"status": 3},
        {"state": -0.25},
        {"failed": False, "ExitCode": "0:0"},
        {"job_state": "F", "Exit_status": 0},
        {"stat": "mean"},
        {"error": 0.02},
        {"error": "± 1,5e-3 mm"},
        {"error": [0.1, 0.2], "errors": []},
        {"error": {"l2": 0.1}},
        {"error": False},
        {"error": "no error"},
        {"error": float("nan")},
    ],
    ids=str,
)
def test_what_does_not_is_a_result(fields):
    assert read_answer_of(PLAIN, {"value": 1, **fields}, "target")["value"] == 1
    assert last_row(fields).outputs == {"value": 1}


@pytest.mark.parametrize("word", ["baseline", "infeasible", "converged: no", "terminated", "no error yet?"])
def test_an_unknown_word_fails_an_answer_and_refuses_a_table(word):
    fields = {"exit_code": 0, "status": word}
    with pytest.raises(BadAnswer, match="not known to mean success"):
        read_answer_of(PLAIN, {"value": 1, **fields}, "target")
    with pytest.raises(InputError, match=r"row 2: status is .* Write done or failed") as refusal:
        last_row(fields)
    assert word in str(refusal.value)


@pytest.mark.parametrize("inner", [{"converged": False}, {"result": "failed"}, {"error": "no mesh"}], ids=str)
def test_an_answer_may_say_one_level_down_that_it_failed(inner):
    with pytest.raises(BadAnswer, match=f"no result: {next(iter(inner))} is"):
        read_answer_of(PLAIN, {"value": 1, "status": "ok", "info": inner}, "target")


@pytest.mark.parametrize(
    ("title", "cells", "failed"),
    [
        ("Result", ["OK", "BAD", "", "failed: no mesh", "running"], [False, True, False, True]),
        ("Result", ["OK", "FAILED", "ask Kim"], [False, True, False]),
        ("My notes", ["ok", "bad", "good", "pending"], [False] * 4),
        ("quality", ["good", "bad"], [False] * 2),
    ],
)
def test_a_column_of_status_words_needs_no_known_title(title, cells, failed):
    rows = [{"a": number / 10, "value": 1, title: cell} for number, cell in enumerate(cells)]
    assert [run.error is not None for run in read_data(rows, PLAIN)] == failed


def test_codes_that_differ_are_refused_unless_another_column_decides():
    rows = [{"a": 0.1, "value": 5, "status": 1}, {"a": 0.5, "value": 1, "status": 2}]
    with pytest.raises(InputError, match="row 2: status is '2', and above, status is '1'"):
        read_data(rows, PLAIN)
    assert [run.error for run in read_data([row | {"success": True} for row in rows], PLAIN)] == [None, None]


@pytest.mark.parametrize(
    ("status", "words"),
    [
        ("done", "COMPLETED|CD|DONE|COMPLETE|TERMINATED|FINISHED|Solve_Succeeded|CONVERGED_RTOL|optimal"),
        ("done", "THE ANALYSIS HAS COMPLETED SUCCESSFULLY|Normal termination|The solution converged."),
        ("failed", "TIMEOUT|DEADLINE|OUT_OF_ME+|EXIT|TERM_RUNLIMIT|FAIL|ERROR|KILLED|stalled|DIVERGED_ITS"),
        ("failed", "Maximum_Iterations_Exceeded|THE ANALYSIS HAS NOT BEEN COMPLETED|Error termination"),
        ("cancelled", "CANCELLED+|PREEMPTED|NODE_FAIL|PRUNED"),
        ("running", "PENDING|REQUEUED|SUSPENDED|PEND|RUN|SSUSP|Q|WAITING|PAUSED|SCHEDULED"),
    ],
)
def test_the_words_of_schedulers_tuners_and_solvers_are_known(status, words):
    assert {word: status_of(word) for word in words.split("|")} == dict.fromkeys(words.split("|"), status)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "Nelder-Mead", "SLSQP"])
@pytest.mark.parametrize("iterations", [1, 1000])
def test_scipy_s_message_means_what_its_flag_does(method, iterations):
    found = minimize(rosen, [0.5, 0.5], method=method, options={"maxiter": iterations})
    assert status_of(found.message) == ("done" if found.success else "failed")


def test_a_function_may_return_what_scipy_gave_it(tmp_path):
    def fit(calls):
        found = least_squares(lambda p: [np.exp(p[0]) - 9, p[0]], [0.0], max_nfev=calls)
        return attempted(tmp_path, lambda x, fidelity: {**found, "value": found.cost})

    assert fit(100).error is None and "success is 'False'" in fit(1).error


@pytest.mark.parametrize(
    ("script", "outputs"),
    [
        ("echo '%s' > result.json" % json.dumps({"error": "no mesh"}), {}),  # noqa: UP031
        ("echo '%s'" % json.dumps({"value": 0, "success": False}), {}),  # noqa: UP031
        ("echo v 0 c F", {"value": r"v (\S+)", "converged": r"c (\S+)"}),
        ("echo v 0 s diverged", {"value": r"v (\S+)", "status": r"s (\S+)"}),
    ],
)
def test_a_program_that_says_that_it_failed_keeps_its_folder(tmp_path, script, outputs):
    (tmp_path / "solve.sh").write_text(script)
    outcome = attempted(tmp_path, Command(["sh", str(tmp_path / "solve.sh")], outputs=outputs))
    assert "says that it is no result" in outcome.error and (tmp_path / "trial").is_dir()


def test_a_pattern_may_find_a_word_for_success(tmp_path):
    command = Command(["echo", "v 2 s converged"], outputs={"value": r"v (\S+)", "status": r"s (\S+)"})
    assert attempted(tmp_path, command).outputs == {"value": 2}


def test_a_solver_may_echo_a_variable_named_state(tmp_path):
    problem, echo = Problem({"state": Categorical(["solid", "gas"])}), lambda x, fidelity: x | {"value": 2}
    assert attempted(tmp_path, echo, problem, {"state": "gas"}).outputs == {"value": 2}


def test_a_user_s_own_names_stay_theirs():
    problem = Problem(
        {"state": Categorical(["solid", "failed"])},
        objectives={"error": "min"},
        constraints={"converged": Limit(min=1), "status": Limit(max=8)},
    )
    answer = {"State": "failed", "error": 0.5, "converged": False, "status": -2}
    assert read_answer_of(problem, answer, "target") == {"error": 0.5, "converged": False, "status": -2}
    assert read_answer_of(problem, answer | {"x": {"state": "failed"}}, "target")["error"] == 0.5
    assert read_answer_of(PLAIN, {"value": 1, "error": 0.25}, "target") == {"value": 1, "error": 0.25}
