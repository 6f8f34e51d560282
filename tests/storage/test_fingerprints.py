"""Which edits count as a change of the solver, and which trials they concern."""

import json
import shutil
import sys
import time
from dataclasses import replace

import pytest
from support import ROOT, events, square

from mfbo_ray import Categorical, Command, Fidelity, InputError, Problem, Real, Trial, load
from mfbo_ray.problem.formatting import cautions
from mfbo_ray.report.summary import as_json
from mfbo_ray.simulators.attempt import Outcome, trial_folder
from mfbo_ray.storage import changes, folder
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.journal import JournalWriter, event
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.solver.digests import bytes_digest
from mfbo_ray.storage.solver.history import FileHistory
from mfbo_ray.storage.solver.snapshot import Solver
from mfbo_ray.storage.solver.watch import Watch
from mfbo_ray.tracking.schema import description

OWN = ["solve.py", "deck.in", "high.msh", "ti.mat", "post.sh", "case/deep/grid", "case/new"]
OWN += ["physics.py", "lib/air.py", "tool/__main__.py", "env.sh", "loads.txt", "sub/step.sh", "steel.inc"]
OWN += ["nested.inc", "table.dat", "../program", "../bin/mesher", "../shared.cfg"]
OTHER = ["low.msh", "driver.py", "log", "case/__pycache__/x", "case/run/notes", "unnamed", "unused.py"]
OTHER += ["count", "old.inc", "solver.log", "saved", "../bin/python3"]
TEXTS = {
    "solve.py": "import sys, numpy, driver, physics\nsys.path.append(os.path.dirname(__file__) + '/lib')\n",
    "physics.py": "def lift():\n    import air\n",
    "post.sh": '. "$(dirname "$0")/env.sh"\ncat $HERE/loads.txt $HERE/count\nsh "${HERE}/sub/step.sh"\n'
    "echo 1 >> $HERE/count  # source old.inc\n",
    "deck.in": "*INCLUDE, INPUT={here}/steel.inc\n** INCLUDE old.inc\n",
    "steel.inc": '#include "nested.inc"\n',
}


@pytest.fixture
def home(tmp_path, monkeypatch):
    home = tmp_path / "my home"
    for name in {*OWN, *OTHER} - {"case/new"}:
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text(TEXTS.get(name, "x = 1\n"))
    for name in ("program", "bin/mesher", "bin/python3"):
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:/usr/bin:/bin")
    monkeypatch.setattr(sys.modules["__main__"], "__file__", str(home / "driver.py"), raising=False)
    return home


def problem_in(home, **keys):
    args = ["{here}/../program", "{here}/solve.py", "{here}/driver.py", "{here}/{alloy}.mat"]
    args += ["--mesh={here}/{fidelity}.msh", "mesher && python3 -m tool && '{here}/post.sh' > {here}/log"]
    args += ["{here}/solver.log", "-o", "{here}/saved", "{here}/later", "{here}/../shared.cfg"]
    keys = {"templates": {"deck": "deck.in"}, "files": ["case"], "env": {"TABLE": "{here}/table.dat"}} | keys
    problem = square(Command(args, here=home, **keys))
    return replace(problem, variables={**problem.variables, "alloy": Categorical(["ti", "al", "fe"])})


def session(home, *levels, problem=None, **settings):
    """Start a session and finish a trial at each level. Returns the changes for which it is refused."""
    directory = home / "case/run"
    try:
        campaign = folder.begin(directory, problem or problem_in(home), Settings(budget=9, **settings), [])
    except InputError as error:
        assert "nothing was started" in str(error)
        return [(change.files, change.trials) for change in changes.changes_of(folder.existing(directory))]
    with JournalWriter(directory) as journal:
        for number, level in enumerate(levels, len(campaign.trials)):
            trial = Trial(id=number, x={"a": 0, "b": 0, "alloy": "al"}, fidelity=level, origin="design")
            done = replace(trial, status="done", value=number, outputs={"value": number})
            journal.append(map(trial_event, [trial, done]))
    assert not load(directory).changes
    return []


def append(file, text="x = 2\n"):
    with file.open("a") as stream:
        stream.write(text)


@pytest.mark.parametrize("name", OWN + OTHER)
def test_only_the_solver_s_own_files_at_levels_with_results_count(home, name):
    session(home, "high")
    append(home / name)
    shown = {"lib/air.py": "air.py"}.get(name, f".../{name.rpartition('/')[2]}" if ".." in name else name)
    assert session(home) == ([((shown,), (0,))] if name in OWN else [])


def test_moving_the_folder_or_a_comment_in_python_is_no_change(home):
    session(home, "low", "high")
    for name in ("solve.py", "physics.py"):
        (home / name).write_text(f'"""A docstring."""\n\n{TEXTS[name]}# A comment.\n'.replace(", ", " ,  "))
    assert session(home.rename(home.with_name("moved"))) == []


def test_a_command_that_spells_out_its_folder_may_move_too(home):
    def spelled_out(home, script="solve.py"):
        return square(Command([sys.executable, str(home / script)], here=home))

    session(home, "high", problem=spelled_out(home))
    moved = home.rename(home.with_name("moved"))
    campaign = folder.existing(moved / "case/run")
    assert folder.check_problem(campaign, spelled_out(moved)) == []
    with pytest.raises(InputError, match="the command of 'high'"):
        folder.check_problem(campaign, spelled_out(moved, "physics.py"))


@pytest.mark.parametrize(
    ("edit", "names"),
    [
        ({"env": {"LOAD": 900, "API_TOKEN": "s3cret"}}, ("env.LOAD",)),
        ({"env": {"API_TOKEN": "s3cret"}}, ("env.LOAD",)),
        ({"env": {"LOAD": "db://s3cret:/s3cret@host", "API_TOKEN": "renewed"}}, ()),
        ({"stdin": "deck"}, ("stdin",)),
        ({"templates": {"other": "deck.in"}}, ("templates",)),
        ({"outputs": {"value": {"regex": "s=(.*)", "reduce": "max"}}}, ("outputs.value",)),
        ({"outputs": {}}, ("outputs",)),
        ({"outputs": {"value": {"regex": "s=(.*)"}, "mass": "m=(.*)"}}, ()),
    ],
)
def test_the_keys_of_a_command_count_and_keep_their_secrets(home, edit, names):
    keys = {
        "env": {"LOAD": "db://s3cret:/s3cret@host", "API_TOKEN": "s3cret"},
        "outputs": {"value": "s=(.*)"},
    }
    session(home, "high", problem=problem_in(home, **keys))
    assert session(home, problem=problem_in(home, **keys | edit)) == ([(names, (0,))] if names else [])
    assert "s3cret" not in json.dumps(events(home / "case/run"))


def test_a_change_is_refused_until_it_is_undone_or_accepted_and_so_is_the_next(home):
    session(home, "low", "high")
    append(home / "deck.in")
    assert session(home, "high") == session(home) == [(("deck.in",), (0, 1))]
    campaign = folder.existing(home / "case/run")
    assert campaign.sessions == 1 and len(campaign.trials) == 2
    for text in (" ".join(cautions(campaign.result())), description(campaign, campaign.result())):
        assert all(
            part in text for part in ("deck.in", "trials 0-1", "The best, trial 1", "--accept-changes")
        )
    assert as_json(campaign.result())["changes"] == [{"files": ("deck.in",), "trials": (0, 1)}]
    (home / "deck.in").write_text(TEXTS["deck.in"])
    assert session(home, "high") == []
    append(home / "deck.in")
    assert session(home, accept_changes=True) == session(home) == []
    append(home / "low.msh")
    assert session(home) == [(("low.msh",), (0,))]


def test_a_file_that_the_solver_makes_is_an_output_unless_it_never_does(home):
    session(home, "high")
    for text in "12":
        (home / "later").write_text(text)
        assert session(home) == []
    (home / "later").unlink()
    campaign = folder.existing(home / "case/run")
    (solver := folder.solver_of(problem_in(home), campaign.directory, campaign)).settle()
    changes.record(campaign, solver)
    for text, found in [("1", []), ("2", [(("later",), (0,))])]:
        (home / "later").write_text(text)
        assert session(home) == found


@pytest.mark.parametrize("left", ["nothing", "a checkpoint", "a result"])
def test_an_unfinished_trial_counts_if_it_would_go_on_from_the_old_solver_s_work(home, left):
    levels = [Fidelity("only", cost=1, checkpoints=left == "a checkpoint")]
    problem = Problem({"a": Real(0, 1)}, levels, Command(["{here}/solve.py"], here=home))
    session(home, problem=problem)
    with JournalWriter(directory := home / "case/run") as journal:
        journal.append([trial_event(Trial(id=0, x={"a": 0}, fidelity="only", origin="design"))])
    trial_folder(directory, 0).mkdir(parents=True)
    if left == "a result":
        Outcome(trial=0, outputs={"value": 1}).save(trial_folder(directory, 0))
    append(home / "solve.py")
    assert session(home, problem=problem) == ([] if left == "nothing" else [(("solve.py",), (0,))])


@pytest.mark.parametrize(
    ("name", "text", "spoilt"),
    [
        ("physics.py", "# A comment.", None),
        ("later", "1", None),
        ("physics.py", "x = 2", [False, True, True]),
        ("deck.in", "2", [False, False, True]),
        ("case/deep/new", "2", [False, False, True]),
    ],
)
def test_a_watch_tells_which_attempts_an_edit_may_have_reached(home, name, text, spoilt):
    watch, now = Watch(Solver(problem_in(home)), FileHistory()), time.time()
    watch.look()
    append(home / name, text)
    watch.look()
    # One that has ended, one that runs with its copies, and one that starts.
    assert bool(watch.changed) == bool(spoilt)
    assert [watch.reaches("high", now + start, 600) for start in (-700, -500, 0)] == (spoilt or [False] * 3)


@pytest.mark.parametrize(
    ("text", "proven", "stopped_before", "is_output"),
    [
        ("x = 1\nx = 2\n", False, False, True),
        ("x = 1\nx = 2\n", True, False, False),
        ("x = 2\n", False, False, False),
        ("x = 2\n", False, True, True),
        ("x = 2\n", True, True, False),
    ],
)
def test_a_data_file_that_the_first_trials_change_is_the_solver_s_own(
    home, text, proven, stopped_before, is_output
):
    history = FileHistory()
    history.record_overlap(["table.dat"] if stopped_before else [], [])
    watch = Watch(Solver(problem_in(home)), history)
    watch.proven |= {"low"} if proven else set()
    for content in (text, "anything"):
        (home / "table.dat").write_text(content)
        watch.look()
    assert watch.changed == (set() if is_output else {"table.dat"})
    assert {line["event"] for line in watch.events()} == {"written" if is_output else "overlap"}


def test_results_of_format_1_count_as_made_with_the_first_fingerprints(home):
    shutil.copy(ROOT / "tests/fixtures/format-1/journal.jsonl", home / "case/run")
    old = load(home / "case/run")
    problem = replace(old.problem, evaluate=Command(["{here}/solve.py"], here=home))
    assert session(home, problem=problem) == []
    append(home / "solve.py")
    ((_, trials),) = session(home, problem=problem)
    assert list(trials) == [t.id for t in old.trials if t.status == "done" and t.origin != "data"]


@pytest.mark.parametrize("first_edit", ["", "x = 2"])
def test_a_release_s_checksums_of_bytes_still_hold_and_are_filled_in(home, first_edit):
    def problem(load=1):
        return square(Command(["{here}/solve.py", "{here}/count"], here=home, env={"LOAD": load}))

    session(home, "high", problem=replace(problem(), evaluate=None))
    with JournalWriter(home / "case/run") as journal:
        for names in (["solve.py"], ["solve.py", "count"]):  # The solver has written the second.
            digests = {"command": {name: bytes_digest(home / name) for name in names}, "files": {}}
            journal.append([event("files", fingerprints={"high": digests}, accepted=False)])
    append(home / "solve.py", first_edit)
    append(home / "count")
    if first_edit:
        assert session(home, problem=problem()) == [(("solve.py",), (0,))]
        return
    assert session(home, problem=problem()) == []
    append(home / "solve.py", "# A comment.")
    assert session(home, problem=problem()) == []
    append(home / "physics.py")
    assert session(home, problem=problem(2)) == [(("env.LOAD", "physics.py"), (0,))]


WRAPPER = """HERE=$(dirname "$0")
TABLE="$HERE/all.csv"
cp "$HERE/mat.dat" . 2>/dev/null
sed "s/X/$1/" "$HERE/deck.tpl" > deck
for f in pre.sh; do bash "$HERE/$f"; done
python -m pkg.post --trace "$HERE/post.log"
awk -f "$HERE/post.awk" out | tee -a "$TABLE"
cp out "$HERE/last.dat" 2>/dev/null
touch $HERE/alive
"""
READ = ["mat.dat", "deck.tpl", "pre.sh", "lib/pkg/post.py", "post.awk", "meshes/m1"]


@pytest.mark.parametrize(
    "name",
    [*READ, "all.csv", "last.dat", "alive", "post.log", "lib/unused.py", "kept/1", "empty/1", "unnamed"],
)
def test_what_a_wrapper_names_and_a_folder_in_the_arguments_count_unless_written(home, name):
    (home / "run.sh").write_text(WRAPPER)
    (home / name).parent.mkdir(parents=True, exist_ok=True)
    if name != "empty/1":
        append(home / name)
    args = ["sh", "{here}/run.sh", "{here}", "{here}/meshes", "{here}/empty", "--out-dir={here}/kept"]
    problem = square(Command(args, here=home, env={"PYTHONPATH": "{here}/lib"}))
    session(home, "high", problem=problem)
    for _ in range(2):
        append(home / name)
        assert session(home, problem=problem) == (
            [((name.removeprefix("lib/"),), (0,))] if name in READ else []
        )
