"""What a release offered keeps working, and the campaigns that it wrote open and go on.

Each folder of fixtures/released is what one release recorded, and is never edited.
"""

import csv
import inspect
import io
import json
import pkgutil
import re
import shutil
from importlib import import_module
from unittest.mock import Mock

import pytest
import typer.main
from support import ROOT

from mfbo_ray.cli import app
from mfbo_ray.runtime.ray_backend import session

RELEASED = ROOT / "tests/fixtures/released"


def recorded(file):
    return [json.loads(path.read_text()) for path in sorted(RELEASED.glob(f"*/{file}"))]


def parameters(path):
    try:
        return list(inspect.signature(pkgutil.resolve_name(path)).parameters.values())
    except (TypeError, ValueError):  # A property, or an exception.
        return []


@pytest.fixture
def command(capsys, shared_ray, monkeypatch):
    monkeypatch.setattr(session, "SyncProcess", Mock())  # It has tests of its own, and is slow to start.

    def command(*args):
        assert not app(list(map(str, args)), standalone_mode=False)
        return capsys.readouterr().out

    return command


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_released_names_take_their_arguments():
    for interface in recorded("interface.json"):
        for path, old in interface["names"].items():
            now = parameters(path)
            positional = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
            assert [p.name for p in now if p.kind.name.startswith("POSITIONAL")][
                : len(positional)
            ] == positional, path
            assert {name for name, *_ in old} <= {p.name for p in now}, path
            required = {p.name for p in now if p.default is p.empty and "VAR" not in p.kind.name}
            assert required <= {name for name, _, needed in old if needed}, path


def test_released_classes_keep_their_attributes_and_methods():
    for classes in recorded("members.json"):
        for path, members in classes.items():
            cls = pkgutil.resolve_name(path)
            assert not set(members) - {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}, path


def test_released_commands_take_their_flags():
    commands = typer.main.get_command(app).commands
    for interface in recorded("interface.json"):
        for name, flags in interface["flags"].items():
            now = {
                flag for option in commands[name].params for flag in [*option.opts, *option.secondary_opts]
            }
            # A command's help may also mention the flags of others.
            said = " ".join([commands[name].help, *(option.help or "" for option in commands[name].params)])
            assert not set(flags) - now - {"--help", *re.findall(r"--[a-z-]+", said)}, name


def test_every_exported_name_documents_each_argument():
    paths = {path for interface in recorded("interface.json") for path in interface["names"]}
    for module in {path.partition(":")[0] for path in paths}:
        paths |= {f"{module}:{name}" for name in getattr(import_module(module), "__all__", [])}
    paths |= {
        f"mfbo_ray:Optimizer.{n}" for n in vars(pkgutil.resolve_name("mfbo_ray:Optimizer")) if n[0] != "_"
    }
    missing = [
        f"{path} {p.name}"
        for path in sorted(paths)
        for p in parameters(path)
        if p.name != "self"
        and p.name[0] != "_"
        and not re.search(rf"^\s+\**{p.name}: \S", pkgutil.resolve_name(path).__doc__ or "", re.M)
    ]
    assert not missing


@pytest.mark.parametrize(
    "journal", sorted(RELEASED.glob("*/*/journal.jsonl")), ids=lambda path: path.parent.name
)
def test_a_released_campaign_opens_whole_and_goes_on(journal, command, tmp_path):
    directory = shutil.copytree(journal.parent, tmp_path / "campaign")
    old = table((directory / "trials.csv").read_text())
    command("resume", directory, "--budget", 7)
    new = table(command("export", directory))
    assert len(new) > len(old)
    assert [{name: row[name] for name in old[0]} for row in new[: len(old)]] == old
    assert (directory / "journal.jsonl").read_bytes().startswith(journal.read_bytes())


def test_a_released_campaign_file_keeps_the_user_s_own_names(command, tmp_path):
    command("run", RELEASED / "fad96a8/names.toml", "--dir", tmp_path / "campaign")
    rows = table(command("export", tmp_path / "campaign"))
    assert rows and all(row["gradient"] == row["start"] and float(row["status"]) == 7 for row in rows)
