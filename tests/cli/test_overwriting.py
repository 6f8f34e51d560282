"""No command takes the place of a file that may hold the user's work."""

import os
from pathlib import Path

import pytest

from mfbo_ray import InputError
from mfbo_ray.report import page
from mfbo_ray.report.comparison import check_outputs
from mfbo_ray.runtime import offline_ask_tell
from mfbo_ray.tables import io
from mfbo_ray.tables.saving import Written


@pytest.fixture(autouse=True)
def campaign(command):
    Path("c.toml").write_text("budget = 9\n[variables]\na = { low = 0, high = 1 }\n")
    command("ask", "c.toml", "--dir", "run", "--no-sync", "-o", "plan.csv")


def tell(command):
    Path("told.json").write_text('{"trial.id": 0, "value": 4.25}')
    command("tell", "run", "told.json", "--no-sync")


@pytest.mark.parametrize("name", ["trials.csv", "trials.xlsx"])
def test_an_export_replaces_only_its_own_unedited_file(command, name):
    file = Path(name)
    command("export", "run", "-o", file)
    before = file.read_bytes()
    file.chmod(0o640)
    tell(command)
    command("export", "run", "-o", file)
    assert file.read_bytes() != before and file.stat().st_mode & 0o777 == 0o640
    file.write_bytes(mine := file.read_bytes() + b"mine")
    for other in (file, "plan.csv"):
        with pytest.raises(InputError, match=f"{other} exists.*--force"):
            command("export", "run", "-o", other)
    assert file.read_bytes() == mine
    command("export", "run", "-o", file, "--force")
    assert not file.read_bytes().endswith(b"mine") and not list(Path().glob(".*"))


def test_an_export_of_another_campaign_stays(command):
    tell(command)
    command("export", "run", "-o", "trials.csv")
    command("ask", "c.toml", "--dir", "other", "--no-sync")
    with pytest.raises(InputError, match="--force"):
        command("export", "other", "-o", "trials.csv")
    assert "4.25" in Path("trials.csv").read_text()


def test_an_export_may_go_to_an_empty_file_a_link_a_device_or_its_own_start(command):
    whole = command("export", "run").out
    Path("empty.csv").touch()
    Path("start.csv").write_text(whole.splitlines(keepends=True)[0])
    Path("link.csv").symlink_to("far.csv")
    for name in ("empty.csv", "start.csv", "link.csv", os.devnull):
        command("export", "run", "-o", name)
    assert {Path(name).read_text() for name in ("empty.csv", "start.csv", "far.csv")} == {whole}
    assert Path(os.devnull).is_char_device()


def test_an_export_that_breaks_off_leaves_the_old_file(command, monkeypatch):
    def full(header, rows, file, delimiter):
        file.write("a,")
        raise OSError(28, "No space left on device")

    before = Path("plan.csv").read_bytes()
    monkeypatch.setattr(io, "write_delimited", full)
    with pytest.raises(InputError, match=r"cannot write plan\.csv: No space"):
        command("export", "run", "-o", "plan.csv", "--force")
    assert Path("plan.csv").read_bytes() == before and not list(Path().glob(".*"))


def test_ask_leaves_a_file_that_appears_while_it_proposes(command, monkeypatch):
    monkeypatch.setattr(offline_ask_tell, "ask", lambda *_: [] * Path("next.csv").write_text("mine"))
    with pytest.raises(InputError, match="ask run --pending"):
        command("ask", "run", "--no-sync", "-o", "next.csv")
    assert Path("next.csv").read_text() == "mine"


def test_a_report_replaces_only_an_unedited_report(command, monkeypatch):
    pages = iter(f"<p>Written by mfbo-ray at {hour}</p>" for hour in range(9))
    monkeypatch.setattr(page, "_render", lambda *_: next(pages))
    report, usual = ["report", "run", "--no-attach"], Path("run/report.html")
    usual.write_text(next(pages))  # As a release without seals wrote it.
    for hour in (1, 2):
        command(*report)
        assert f"at {hour}" in usual.read_text()
    usual.write_text(mine := "My remark" + usual.read_text())
    for flags in ([], ["-o", "plan.csv"]):
        with pytest.raises(InputError, match=r"exists.*--force"):
            command(*report, *flags)
    assert usual.read_text() == mine and "trial.id" in Path("plan.csv").read_text()
    command(*report, "--force")
    assert "remark" not in usual.read_text()


def test_a_comparison_refuses_a_folder_with_a_user_s_table_of_its_name():
    with Written(Path()).saving(Path("runs.csv"), "") as draft:
        draft.write_text("ours")
    check_outputs(Path())
    Path("runs.csv").write_text("mine")
    with pytest.raises(InputError, match=r"runs\.csv exists"):
        check_outputs(Path())
