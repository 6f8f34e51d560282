"""Where problems come from: entry points, campaign files and modules."""

import copy
import os
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from mfbo_ray.config.import_path import import_object
from mfbo_ray.problem.definition import Problem
from mfbo_ray.problem.errors import InputError, unknown


def built_ins() -> dict[str, EntryPoint]:
    """The problems of every installed package, by name. Another package's wins over one of ours."""
    entries = entry_points(group="mfbo_ray.problems")
    ordered = sorted(entries, key=lambda entry: (entry.name, not entry.module.startswith("mfbo_problems")))
    return {entry.name: entry for entry in ordered}


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Load a problem that is built in, or defined in a campaign file or a module.

    Args:
        source: A built-in's name, the path of a campaign file, or "module:name" for a `Problem` or a function
            that makes one. The module may be given as the path of a .py file.
    """
    return load_source(source)[0]


def load_source(source: str | os.PathLike[str]) -> tuple[Problem, dict[str, Any]]:
    """The problem, and the arguments of `optimize` that come with it."""
    name = os.fspath(source)
    arguments: dict[str, Any] = {}
    found: Any
    if name in built_ins():
        found = built_ins()[name].load()
    elif name.lower().endswith(".toml") or (Path(name).is_file() and not name.endswith(".py")):
        from mfbo_ray.config.campaign_file import read_campaign_file  # Too slow for `--help` to import.

        found, arguments = read_campaign_file(Path(name))
        name = str(Path(name).resolve())
    elif ":" in name:
        found = import_object(name, Path.cwd())
        module, _, attribute = name.rpartition(":")
        file = Path(module if module.endswith(".py") else f"{module}.py")
        if file.is_file():  # So that it resumes from any folder.
            name = f"{file.resolve()}:{attribute}"
    else:
        error = unknown("problem", name, built_ins())
        raise InputError(f"{error} Or give a campaign file (FILE.toml), or 'module:name'.")
    if callable(found):
        try:
            found = found()
        except TypeError as error:
            raise InputError(f"{name} must be a Problem, or make one from no arguments: {error}.") from error
    if not isinstance(found, Problem):
        raise InputError(
            f"{name} must be a Problem, or a function that makes one, not {type(found).__name__}."
        )
    problem = copy.copy(found)
    object.__setattr__(problem, "loaded_from", name)
    return problem, arguments
