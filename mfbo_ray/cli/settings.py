"""Building a session's settings from a campaign file, the campaign's last session and flags."""

import contextlib
import json
import sys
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
from mfbo_ray.storage.earlier_data import last_reading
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


def continued(campaign: Campaign, arguments: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `resume` or `ask` on a folder: the last session's, then edits, then the flags.

    The edits are what has changed in the campaign file's `arguments` since that session. A table under
    `data` that the campaign has read is given again, as its rows may have been edited.
    """
    last, now = last_settings(campaign, arguments), arguments.get("file_settings")
    if now is None:
        return last | {"resumed_with": list(flags)} | flags
    before, defaults = _file_before(campaign, now), asdict(Settings(budget=last["budget"]))
    steered = _steered_since(campaign, _saved_at(campaign))
    edited = [
        name
        for name in {**before, **now}
        if now.get(name) != before.get(name) and name not in (*flags, *steered, "accept_changes")
    ]
    edits = {name: arguments.get(name, defaults.get(name)) for name in edited}
    if "strategy" in edits:  # The parts that flags have chosen stay, unless they are the ones edited.
        old, new = before.get("strategy", {}), now.get("strategy", {})
        kept = {part: value for part, value in last["strategy"].items() if old.get(part) == new.get(part)}
        edits["strategy"] = arguments["strategy"] | kept
    if "data" in arguments and "data" not in flags:
        reading = last_reading(campaign, arguments["data"]) or {}
        if reading or {"data", "data_fidelity"} & edits.keys():
            fidelity = reading.get("fidelity") or arguments.get("data_fidelity")
            edits = {"data": arguments["data"], "data_fidelity": fidelity} | edits
    if edited:
        say(f"The campaign file has new settings, which are taken: {', '.join(edited)}.")
    own = given(accept_changes=arguments.get("accept_changes"), file_settings=now)
    return last | edits | own | {"resumed_with": [*edited, *flags]} | flags


def _file_before(campaign: Campaign, now: dict[str, Any]) -> dict[str, Any]:
    """What the campaign file said at the last session. If that is not known, the file's time tells."""
    if campaign.file_settings is not None:
        return campaign.file_settings
    if _saved_at(campaign) <= campaign.began:
        return now
    return {name: without_defaults(campaign.settings.get(name, value)) for name, value in now.items()}


def _saved_at(campaign: Campaign) -> float:
    return Path(str(campaign.source)).stat().st_mtime


def _steered_since(campaign: Campaign, moment: float) -> set[str]:
    """The settings that `mfbo-ray set` has changed since then."""
    lines = campaign.requests.values()
    return {name for line in lines if line["time"] > moment for name in line.get("settings", {})}


def accepts(arguments: dict[str, Any], flag: bool, earlier: Campaign | None = None) -> Any:
    """Whether changes to the solver are accepted. A key that is left in the file accepts only one."""
    wanted, home = arguments.get("accept_changes", False), arguments.get("directory")
    if wanted is True and home and (campaign := folder.existing(Path(home), earlier)):
        wanted = not (campaign.files.any_accepted and (campaign.file_settings or {}).get("accept_changes"))
    return flag or wanted


def settings_of(arguments: dict[str, Any]) -> Settings:
    return Settings(**{name: value for name, value in arguments.items() if name not in ("directory", "data")})
