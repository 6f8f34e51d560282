"""A new user's first steps, and a campaign in a lab: init, ask, tell and ui."""

import csv
import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
from support import cli, tracked

from mfbo_ray import InputError, load, load_problem


@pytest.fixture
def lab(command):
    """The campaign file of `init`, without its commands."""
    command("init")
    file = Path("campaign.toml")
    file.write_text(re.sub(r"(?m)^command.*", "", file.read_text()))
    return file


def test_init_writes_files_that_run_as_they_are_and_overwrites_none(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert "mfbo-ray run 'my case/campaign.toml'" in command("init", "my case").out
    assert command("check", "my case/campaign.toml").out.count("read: mass = 2.9295, stress = ") == 2
    with pytest.raises(InputError, match=r"campaign.toml exists"):
        command("init", "my case")
    file = Path("my case/campaign.toml")
    file.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", file.read_text()))
    assert load_problem(file).target.cpus == 4  # What is commented out is valid too.


def test_check_reads_the_data_before_a_budget_is_spent(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command("init")
    Path("campaign.toml").write_text("data = 'old.csv'\n" + Path("campaign.toml").read_text())
    with pytest.raises(InputError, match="cannot read"):
        command("check", "campaign.toml")
    Path("old.csv").write_text("height,taper,webs,alloy,fidelity,mass,stress\n50,1,2,titanium,fine,2,300")
    assert "runs: 0 coarse, 1 fine" in command("check", "campaign.toml").out


def test_no_output_takes_the_place_of_a_campaign_s_records_or_of_a_pipe(command, lab):
    command("ask", lab, "--no-sync")
    journal = Path("runs/beam/journal.jsonl").read_bytes()
    for verb in (["export"], ["report", "--no-attach"]):
        for name in ("journal.jsonl", "mlflow.db"):
            with pytest.raises(InputError, match="a campaign's own record"):
                command(*verb, "runs/beam", "-o", f"runs/beam/{name}")
    os.mkfifo("pipe")
    with pytest.raises(InputError, match="name a file"):
        command("report", "--no-attach", "runs/beam", "-o", "pipe")
    assert Path("runs/beam/journal.jsonl").read_bytes() == journal and Path("pipe").is_fifo()


def test_a_format_that_cannot_be_written_is_refused_before_any_trial_is_given_out(command, lab):
    command("ask", lab, "--no-sync")
    journal = Path("runs/beam/journal.jsonl").read_bytes()
    for verb in ("ask", "export"):
        with pytest.raises(InputError, match=r"cannot write \.parquet"):
            command(verb, "runs/beam", "-o", "trials.parquet")
    assert Path("runs/beam/journal.jsonl").read_bytes() == journal and not Path("trials.parquet").exists()


def test_a_lab_campaign_goes_by_spreadsheet_and_is_mirrored(command, lab, store):
    command("ask", lab, "-n", 3, "-o", "plan.xlsx", "--tracking-uri", store, "--no-sync")
    with pytest.raises(InputError, match="may hold results"):
        command("ask", "runs/beam", "-o", "plan.xlsx")
    book = openpyxl.load_workbook("plan.xlsx")
    header = [cell.value for cell in book.active[1]]
    assert header == [
        "trial.id",
        "height",
        "taper",
        "webs",
        "alloy",
        "fidelity",
        "mass",
        "stress",
        "trial.error",
    ]
    book.active["G2"], book.active["H2"], book.active["I3"] = 2.5, 100, "it ' cracked `"
    book.active["A6"], book.active["G6"] = "Total", 2.5
    book.save("plan.xlsx")
    assert "Told: 1 done, 1 failed\nStill out: 1 trial" in command("tell", "runs/beam", "plan.xlsx").out
    parent, children = tracked(store, "runs/beam")
    assert [run.info.status for run in [parent, *children]] == ["RUNNING", "FINISHED", "FAILED", "RUNNING"]
    assert (children[0].data.metrics["mass"], children[1].data.tags["trial.error"]) == (2.5, "it ' cracked `")
    assert "State: trials waiting for `mfbo-ray tell`: 1" in command("status", "runs/beam").out
    (row,) = csv.DictReader(io.StringIO(command("ask", "runs/beam", "--pending").out))
    assert (row["trial.id"], float(row["height"])) == ("2", load("runs/beam").trials[2].x["height"])


def test_a_scheduler_asks_in_json_and_tells_through_a_pipe_without_ray(command, lab):
    flags = ["--no-sync", "--json"]
    (trial,) = json.loads(command("ask", lab, "--budget", 1, "--dir", "run", *flags).out)["asked"]
    assert "waits for the results of 1 trial" in command("ask", "run", *flags).err
    program = "import sys; sys.modules['ray'] = None; from mfbo_ray.cli import main; main()"
    line = json.dumps({"trial.id": trial["id"], "mass": 2, "stress": 3})
    told = subprocess.run(
        [sys.executable, "-c", program, "tell", "run", *flags], input=line, capture_output=True, text=True
    )
    answer = json.loads(told.stdout)
    assert (answer["told"], answer["best"]["x"], answer["stop_reason"], told.stderr) == (
        [0],
        trial["x"],
        "budget",
        "",
    )
    lab.unlink()  # The folder is enough, wherever it is carried.
    assert "the budget is spent. To go on, raise --budget" in command("ask", "run", *flags).err
    with pytest.raises(InputError, match=r"To begin one there: mfbo-ray ask FILE.toml --dir runs/new"):
        command("ask", "runs/new")


def test_a_terminal_shows_a_user_s_text_and_a_pipe_gets_it_exactly(command, lab, monkeypatch):
    command("ask", lab, "--no-sync")
    Path("told.jsonl").write_text(json.dumps({"trial.id": 0, "trial.error": "\x1b[2J[red]é"}))
    command("tell", "runs/beam", "told.jsonl", "--no-sync")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "\x1b[2J[red]é" in cli("export", "runs/beam", env=ascii_only).stdout
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "\N{REPLACEMENT CHARACTER}[2J[red]é" in command("export", "runs/beam").out


def test_help_and_status_import_nothing_slow(command, lab):
    command("ask", lab, "--no-sync")
    for args in (["--help"], ["status", "runs/beam"]):
        said = cli(*args, env={"PYTHONPROFILEIMPORTTIME": "1"})
        imported = {line.rpartition("|")[2].strip() for line in said.stderr.splitlines()}
        slow = {"torch", "ray", "mlflow", "pandas", "scipy", "matplotlib", "openpyxl", "rich"}
        assert said.returncode == 0 and "typer" in imported and not imported & slow
        assert "...\n" not in said.stdout.partition("Commands:")[2]  # No command's line is cut short.


def test_check_keeps_the_known_constraints(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command("init")
    file, middle = Path("campaign.toml"), command("check", "campaign.toml").out
    least = float(re.search(r"height = ([\d.]+)", middle)[1]) + 1
    file.write_text(f"known = ['height > {least}']\n" + file.read_text())
    sent = re.findall(r"sent: height = ([\d.]+)", command("check", file).out)
    assert len(sent) == 2 and all(float(height) > least for height in sent)
    file.write_text(file.read_text().replace("known = [", f"known = ['height < {least - 1}', ", 1))
    with pytest.raises(InputError, match=r"no room .* known\[0\]"):
        command("check", file)


def test_check_takes_the_flags_for_data_that_its_messages_name(command, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command("init")
    Path("old.csv").write_text(
        "height,taper,webs,alloy,mass,stress\n50,1,2,titanium,2,300\n51,1,2,titanium,***,1"
    )
    with pytest.raises(InputError, match="--data-fidelity fine"):
        command("check", "campaign.toml", "--data", "old.csv")
    shown = command("check", "campaign.toml", "--data", "old.csv", "--data-fidelity", "fine").out
    assert "runs: 0 coarse, 1 fine; 1 failed" in shown
