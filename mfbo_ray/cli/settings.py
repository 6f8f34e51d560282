"""Building a session's settings from a campaign file, the campaign's last session and flags."""

import contextlib
import json
import shlex
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mfbo_ray.cli.terminal import say
from mfbo_ray.config.problem_sources import load_source
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.parsing import parse_number
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.redaction import redact
from mfbo_ray.storage.settings import SETTING_NAMES, Settings, without_defaults


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def goal_of(text: str | None) -> Any:
    """The goal that a flag spells. "none" gives an empty one, which turns it off."""
    if text is None or text.lower() == "none":
        return text and {}
    words = (word.rpartition("=") for word in text.split(","))
    values = {name.strip(): parse_number(value) for name, _, value in words}
    if None in values.values() or ("" in values and "," in text):
        raise InputError(
            f"goal must be a number, names with numbers as in mass=2,drag=0.1, or none, not {text!r}."
        )
    return values.get("", values)


def load(source: str) -> tuple[Problem, dict[str, Any]]:
    with contextlib.redirect_stdout(sys.stderr):  # A user's module may print as it is imported.
        problem, arguments = load_source(source)
    return problem, arguments | given(file_settings=_as_journaled(arguments) if arguments else None)


def _as_journaled(arguments: dict[str, Any]) -> dict[str, Any]:
    """A campaign file's settings as JSON values, without credentials."""
    table = json.loads(json.dumps(without_defaults(arguments), default=str), parse_constant=str)
    return {
        name: redact(value) if name in ("tracking_uri", "data") and "://" in str(value) else value
        for name, value in table.items()
        if name != "directory" and value != {}
    }


def last_settings(campaign: Campaign, arguments: dict[str, Any]) -> dict[str, Any]:
    """The settings of the campaign's last session, with a tracking URI that can be used.

    The journal's URI has no credentials. The campaign file's may, and is taken if it names the same store.
    Otherwise the URI is left unset, to be matched to the environment's.
    """
    uri = arguments.get("tracking_uri")
    same = isinstance(uri, str) and redact(uri) == redact(campaign.settings["tracking_uri"] or "")
    known = {name: value for name, value in campaign.settings.items() if name in SETTING_NAMES}
    if later := [
        name for name, value in campaign.settings.items() if name not in known and value is not None
    ]:
        say(f"Settings of a later release are dropped: {', '.join(later)}. To keep them, upgrade mfbo-ray.")
    return known | {"tracking_uri": uri if same else None, "file_settings": campaign.file_settings}


def continued(
    campaign: Campaign, arguments: dict[str, Any], flags: dict[str, Any], verb: str, takes: Sequence[str]
) -> dict[str, Any]:
    """The arguments of `resume` or `ask` on a folder: the last session's, then the flags.

    It warns of each edit to the campaign file's `arguments` that this passes over. `takes` names the
    settings for which the command `verb` has a flag.
    """
    last, now = last_settings(campaign, arguments), arguments.get("file_settings")
    last["resumed_with"] = list(flags)
    if now is None:
        return last | flags
    used = campaign.settings | flags
    # Where the journal does not say what the file held, a flag that won over it looks like an edit.
    before = campaign.file_settings
    if before is None:
        before = {name: without_defaults(used.get(name, value)) for name, value in now.items()}
    defaults = asdict(Settings(budget=1)) | {"budget": used["budget"]}
    ignored = {
        name: now.get(name)
        for name in {**before, **now}
        if now.get(name) != before.get(name)
        and name not in (*flags, "accept_changes")
        and without_defaults(now.get(name, defaults.get(name))) != without_defaults(used.get(name))
    }
    if ignored:
        edits = "; ".join(f"no {n}" if v is None else f"{n} = {json.dumps(v)}" for n, v in ignored.items())
        home = str(campaign.directory)
        if all(name in takes and value is not None for name, value in ignored.items()):
            words = [
                verb,
                home,
                *(w for n, v in ignored.items() for w in (f"--{n.replace('_', '-')}", str(v))),
            ]
        else:
            words = ["run" if verb == "resume" else verb, str(campaign.source), "--dir", home]
            if "budget" not in ignored and now.get("budget") != used["budget"]:
                words += ["--budget", str(used["budget"])]
        say(
            f"{campaign.source} has {edits}, but {verb} goes on with the last session's settings. To use the "
            f"file's: mfbo-ray {shlex.join(words)}"
        )
    taken = given(**now | {name: before.get(name) for name in ignored})
    return last | given(accept_changes=arguments.get("accept_changes")) | {"file_settings": taken} | flags


def accepts(arguments: dict[str, Any], flag: bool, earlier: Campaign | None = None) -> Any:
    """Whether changes to the solver's files are accepted. A key that is left in the file accepts only one."""
    wanted, home = arguments.get("accept_changes", False), arguments.get("directory")
    if wanted is True and home and (campaign := folder.existing(Path(home), earlier)):
        wanted = not (campaign.files.any_accepted and (campaign.file_settings or {}).get("accept_changes"))
    return flag or wanted


def settings_of(arguments: dict[str, Any]) -> Settings:
    return Settings(**{name: value for name, value in arguments.items() if name not in ("directory", "data")})
