"""`start_from` and `checkpoints`, over more than one session. Other nodes are in tests/cluster."""

import math
from pathlib import Path

import pytest
from support import LEVELS, cli, events, square

from mfbo_ray import Categorical, Command, Fidelity, InputError, Problem, Real, Strategy, optimize
from mfbo_ray.problem.trial import Trial
from mfbo_ray.runtime.starts import StartFolders
from mfbo_ray.simulators.attempt import trial_folder
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JournalWriter
from mfbo_ray.storage.settings import Settings

WARM = [LEVELS[0], Fidelity("high", 1, start_from="low")]
#: It leaves its id in its folder, and reports the one that it found.
SOLVER = """echo {trial.id} > field; from=$(cat "{trial.start}/field" 2>/dev/null || echo -1)
echo '{"value": {a}, "from":' $from '}'"""


@pytest.mark.slow
def test_a_trial_starts_from_the_nearest_also_after_a_resume_and_the_folders_go_at_the_end(shared_ray, store):
    problem, options = square(Command(["sh", "-c", SOLVER]), WARM), {"keep": "none", "tracking_uri": store}
    first = optimize(problem, 5, workers=1, directory="run", callback=lambda trial: trial.id == 2, **options)
    home = Path(first.directory)
    cheap = [trial.id for trial in first.trials if (trial.fidelity, trial.status) == ("low", "done")]
    assert cheap and [int(path.name) for path in sorted(home.glob("trials/*"))] == cheap
    trials = optimize(problem, 4, directory="run", strategy=Strategy(fidelity="target"), **options).trials
    for trial in trials:
        before = [t for t in trials[: trial.id] if (t.fidelity, trial.fidelity) == ("low", "high")]
        nearest = min(before, key=lambda t: math.dist(t.x.values(), trial.x.values()), default=None)
        assert trial.outputs["from"] == (nearest.id if nearest else -1)
    assert any(trial.outputs["from"] in cheap for trial in trials[len(first.trials) :])
    assert not list(home.glob("trials/*"))


def test_the_nearest_is_by_unit_coordinates_and_has_succeeded_and_has_a_folder(tmp_path):
    problem = Problem({"a": Real(0, 100), "b": Real(0, 1), "c": Categorical(list("pqrstuvw"))}, WARM)
    folder.begin(tmp_path, problem, Settings(budget=9), [])
    rows = [(50, 0, "q", "done"), (50, 0.5, "p", "done"), (80, 0, "p", "done"), (51, 0, "p", "failed")]
    rows.append((52, 0, "p", "done"))
    with JournalWriter(tmp_path) as journal:
        for number, (*x, status) in enumerate(rows):
            trial = Trial(id=number, x=dict(zip("abc", x, strict=True)), fidelity="low", origin="design")
            journal.append([trial_event(trial) | {"status": status}])
    for number in range(4):
        trial_folder(tmp_path, number).mkdir(parents=True)
    trial = Trial(id=5, x={"a": 50, "b": 0, "c": "p"}, fidelity="high")
    assert StartFolders(tmp_path).nearest(trial, WARM[1]) == trial_folder(tmp_path, 2)


@pytest.mark.slow
def test_a_checkpoint_outlasts_a_stop_and_keep(shared_ray, store):
    """The solver stops its own campaign, as a scheduler's time limit would."""
    line = "echo run >> runs; test $(wc -l < runs) = 2 && echo 2 && exit; echo >> ../../.stop; sleep 600"
    problem = square(Command(["sh", "-c", line]), [Fidelity("only", 1, checkpoints=True)])
    options = {"directory": "run", "keep": "none", "grace": 0, "tracking_uri": store}
    assert optimize(problem, 1, **options).trials[0].status == "cancelled"
    assert [trial.value for trial in optimize(problem, 1, **options).trials] == [2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: square(fidelities=[LEVELS[0], Fidelity("high", 1, start_from="lo")]), "Did you mean 'low'"),
        (
            lambda: square(fidelities=[Fidelity("low", 0.1, start_from="high"), LEVELS[1]]),
            "must be a cheaper",
        ),
        (lambda: square(fidelities=WARM), "a function is given no folder"),
        (lambda: square(Command(["echo", "1"]), WARM), "never told the folder"),
    ],
)
def test_a_start_without_meaning_is_refused(make, message, tmp_path):
    with pytest.raises(InputError, match=message):
        optimize(make(), 3, directory=tmp_path)
    assert not events(tmp_path)


def test_check_starts_a_level_from_its_run_of_the_cheaper_one(tmp_path):
    (tmp_path / "warm.toml").write_text(
        f"command = ['sh', '-c', '''{SOLVER} ''']\n[variables]\na = {{ low = 0, high = 1 }}\n"
        "[[fidelities]]\nname = 'low'\n[[fidelities]]\nname = 'high'\nstart_from = 'low'\n"
    )
    low, high = cli("check", tmp_path / "warm.toml").stdout.split("high:")
    assert "from = -1" in low and "from = 0" in high and "starts from: /" in high
