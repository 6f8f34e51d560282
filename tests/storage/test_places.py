"""A project or a campaign's folder that has been copied or moved."""

import shutil

import pytest
from support import events

from mfbo_ray import load_problem
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL, JournalWriter
from mfbo_ray.storage.settings import Settings


@pytest.fixture(params=["with its place", "of a release"])
def project(tmp_path, request):
    """A project with a campaign in runs/a. The journals of releases do not say where they lie."""
    home = tmp_path / "v1"
    (home / "runs/a").mkdir(parents=True)
    (home / "setup").mkdir()
    (home / "setup/c.toml").write_text("variables = { a = { low = 0, high = 1 } }")
    (home / "store.db").touch()
    in_file = {"data": str(home / "setup/old.csv")}
    settings = Settings(budget=1, tracking_uri=f"sqlite:///{home / 'store.db'}", file_settings=in_file)
    folder.begin(home / "runs/a", load_problem(home / "setup/c.toml"), settings, [])
    if request.param == "of a release":
        (session,) = events(home / "runs/a")
        (home / "runs/a" / JOURNAL).unlink()
        with JournalWriter(home / "runs/a") as journal:
            journal.append([{k: v for k, v in session.items() if k not in ("directory", "crc")}])
    return home


def paths(directory):
    campaign = Campaign.open(directory)
    return campaign.source, campaign.settings["tracking_uri"], campaign.file_settings["data"]


def own(home):
    return f"{home}/setup/c.toml", f"sqlite:///{home}/store.db", f"{home}/setup/old.csv"


@pytest.mark.parametrize("carry", [shutil.copytree, shutil.move])
def test_a_copied_or_moved_project_has_its_own_files(project, carry):
    assert paths(project / "runs/a") == own(project)
    carry(project, other := project.parent / "deeper/v2")
    assert paths(other / "runs/a") == own(other)


def test_a_folder_that_is_moved_alone_or_copied_within_its_project_finds_its_file(project):
    shutil.copytree(project / "runs/a", project / "runs/b")
    shutil.move(project / "runs/a", project.parent / "elsewhere")
    assert paths(project / "runs/b") == paths(project.parent / "elsewhere") == own(project)


def test_a_copy_without_the_campaign_file_does_not_take_the_original_s(tmp_path):
    (tmp_path / "v1/run").mkdir(parents=True)
    (tmp_path / "v1/c.toml").write_text("variables = { a = { low = 0, high = 1 } }")
    folder.begin(tmp_path / "v1/run", load_problem(tmp_path / "v1/c.toml"), Settings(budget=1), [])
    shutil.copytree(tmp_path / "v1/run", tmp_path / "v2/run")
    assert Campaign.open(tmp_path / "v2/run").source == str(tmp_path / "v2/c.toml")
