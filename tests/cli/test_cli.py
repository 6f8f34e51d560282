import csv
import io
import json
import logging
import os
import pty
import re
import subprocess
import tomllib

import pytest
from support import CLI, ROOT, assert_mirrored, cli, journaled, solver_campaign, square

from mfbo_ray import load
from mfbo_ray.cli import main


@pytest.fixture
def on_ray(shared_ray, store):
    return ["--address", shared_ray, "--tracking-uri", store]


def test_run_resume_status_and_export(tmp_path, on_ray, store):
    flags = ["--budget", 3, "--workers", 2, "--seed", 4, "--acquisition", "thompson"]
    ran = cli("run", "forrester", *flags, "--json", *on_ray, cwd=tmp_path)
    answer = json.loads(ran.stdout)
    (directory,) = (tmp_path / "runs").iterdir()
    result = load(directory)
    assert (answer["best"]["x"], answer["spent"], answer["stop_reason"]) == (
        result.best.x,
        result.spent,
        "budget",
    )
    line = r"budget [\d.]+/3 \| best \S+ \| busy workers 0/2 \| trials \d+ low, \d+ high \| failures 0\n"
    assert re.search(line, ran.stderr) and "\x1b" not in ran.stderr
    assert json.loads(cli("status", directory, "--json").stdout) == answer

    resumed = cli("resume", directory, "--budget", 5)
    result = load(directory)
    assert 4 < result.spent <= 5 and f"Best value: {result.best.value:.6g}" in resumed.stdout
    assert assert_mirrored(store, result)[0].data.tags["settings.strategy.acquisition"] == "thompson"
    rows = list(csv.DictReader(io.StringIO(cli("export", directory).stdout)))
    assert [
        (float(row["x1"]), row["fidelity"], float(row["value"]), int(row["trial.id"])) for row in rows
    ] == [(trial.x["x1"], trial.fidelity, trial.value, trial.id) for trial in result.trials]


@pytest.mark.slow
def test_the_example_runs_with_a_live_display_on_a_terminal(tmp_path, on_ray):
    screen, terminal = pty.openpty()
    args = [
        *CLI,
        "run",
        ROOT / "examples/beam/beam.toml",
        "--budget",
        "6",
        "--dir",
        tmp_path / "run",
        *on_ray,
    ]
    with subprocess.Popen(
        args, stdout=terminal, stderr=terminal, env={**os.environ, "TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError):  # The terminal closes.
            while chunk := os.read(screen, 4096):
                shown += chunk
            raise OSError
    os.close(screen)
    assert process.returncode == 0
    assert all(label in shown for label in (b"elapsed", b"time left", b"best design"))
    assert shown.count(b"busy workers") > 1 and b"\x1b[" in shown and b" | " not in shown
    best = load(tmp_path / "run").best
    x, density = best.x, {"al": 2.7e-6, "ti": 4.5e-6}[best.x["alloy"]]
    assert best.value == pytest.approx(density * 6 * x["webs"] * x["root"] * (1 + x["taper"]) / 2 * 1000)
    assert 0.999 * 6 * 1500 * 1000 / (6 * x["webs"] * x["root"] ** 2) < best.outputs["stress"] <= 250


@pytest.mark.xfoil
@pytest.mark.slow
def test_an_airfoil_campaign_on_real_xfoil(command, on_ray):
    ran = command("run", "naca4", "--budget", 10, "--workers", 2, "--json", *on_ray)
    assert json.loads(ran.out)["best"]["value"] < -147  # Better than a NACA 4412.


def test_the_version_is_the_projects():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert cli("--version").stdout == f"mfbo-ray {project['version']}\n"


def test_list_shows_every_built_in():
    names = [line.split()[0] for line in cli("list").stdout.splitlines()[1:]]
    assert set(names) >= {
        "levy2",
        "hartmann6",
        "hartmann3",
        "naca4",
        "parsec",
        "forrester",
        "currin",
        "borehole",
        "thermal-fin",
    }


def test_check_shows_what_was_sent_and_read(tmp_path):
    file = solver_campaign(tmp_path)
    checked = cli("check", file, env={"TMPDIR": str(tmp_path)})
    assert checked.returncode == 0
    for text in ("sent: a = 0.5, b = 0.5", "solver.py", "read: value = 0.105", "read: value = 0.08"):
        assert text in checked.stdout
    (file.parent / "solver.py").write_text("raise SystemExit('no licence')")
    checked = cli("check", file, env={"TMPDIR": str(tmp_path)})
    assert checked.returncode == 1 and "no licence" in checked.stdout


@pytest.mark.parametrize(
    ("args", "top", "message"),
    [
        (["run", "hartman6"], "", "Did you mean 'hartmann6'"),
        (["run", "levy2", "--budget", "0.5"], "", "less than one run of the target"),
        (["run", "levy2", "--surrogate", "ar2"], "", "Did you mean 'ar1'"),
        (["run", "case/bowl.toml"], "", "budget is missing"),
        (["run", "case/bowl.toml"], "budget = 3\nworkers = 1.5", "workers must be a whole number"),
        (["run", "case/bowl.toml"], "budget = 3\nstrategy = { serch = 'turbo' }", "Did you mean 'search'"),
        (["status", "case"], "", "holds no campaign"),
        (["resume", "nowhere"], "", "holds no campaign"),
    ],
)
def test_wrong_input_is_refused_in_a_line_before_anything_starts(
    tmp_path, monkeypatch, capfd, args, top, message
):
    solver_campaign(tmp_path, top=top)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["mfbo-ray", *args])
    for name in ("handlers", "propagate"):  # The command line sets them for the rest of its process.
        monkeypatch.setattr(logger := logging.getLogger("mfbo_ray"), name, getattr(logger, name))
    with pytest.raises(SystemExit) as refused:
        main()
    out, err = capfd.readouterr()
    assert (refused.value.code, out, err.count("\n")) == (2, "", 1)
    assert message in err and [path.name for path in tmp_path.iterdir()] == ["case"]


def test_a_campaign_from_python_says_how_to_resume_it(tmp_path):
    journaled(tmp_path, square(), 2)
    assert "defined in a Python program" in cli("resume", tmp_path).stderr
    assert "is not running" in cli("stop", tmp_path).stdout
