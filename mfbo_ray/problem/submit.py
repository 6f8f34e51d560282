"""A fidelity's `submit` table, which makes each of its trials a batch job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from mfbo_ray.problem.errors import InputError, check_mapping, located, positive, unknown, whole
from mfbo_ray.problem.parsing import keyword, with_keys

#: Each scheduler's program that submits a job.
SCHEDULERS = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub"}
#: Options under which a trial would not be one job in this cluster's queue.
_UNSUITED = {
    "slurm": ("--array", "-a", "--clusters", "-M", "--wait", "-W", "--wrap", "--test-only"),
    "pbs": ("-J", "-I"),
    "lsf": ("-K", "-I"),
}


@dataclass(frozen=True, kw_only=True)
class Submit:
    """How a trial is handed to a batch scheduler.

    `options` are further arguments of the program that submits. `setup` are lines for bash, which the job
    runs first. `poll` is the seconds between looks at the queue.
    """

    scheduler: str
    nodes: int = 1
    queue: str | None = None
    account: str | None = None
    options: Sequence[str] = ()
    setup: Sequence[str] = ()
    poll: float = 30


def checked_submit(table: Any) -> dict[str, Any]:
    """A user's table, as the arguments of `Submit`."""
    check_mapping("submit", table, "{'scheduler': 'slurm', 'nodes': 4}")
    with located("submit"):
        keys = with_keys(table, [field.name for field in fields(Submit)])
        if "scheduler" not in keys:
            raise InputError(f"scheduler is missing. Choose from: {', '.join(SCHEDULERS)}.")
        keys["scheduler"] = keyword(keys["scheduler"])
        if keys["scheduler"] not in list(SCHEDULERS):
            raise unknown("scheduler", table.get("scheduler"), SCHEDULERS)
        if "nodes" in keys:
            keys["nodes"] = whole("nodes", keys["nodes"], least=1)
        if "poll" in keys:
            keys["poll"] = positive("poll", keys["poll"])
        for key in ("queue", "account"):
            if (name := keys.get(key)) is not None and (not isinstance(name, str) or name.split() != [name]):
                raise InputError(f"{key} must be a name in quotes, without spaces, not {name!r}.")
        for key, example in (("options", "--constraint=epyc"), ("setup", "module load openmpi")):
            if key in keys:
                keys[key] = _texts(key, keys[key], example)
        _check_options(keys)
    return keys


def _texts(key: str, value: Any, example: str) -> list[str]:
    if not isinstance(value, list | tuple) or not all(isinstance(each, str) for each in value):
        raise InputError(f'{key} must be a list of texts, such as ["{example}"], not {value!r}.')
    return list(value)


def _check_options(keys: Mapping[str, Any]) -> None:
    for option in keys.get("options", ()):
        if option.partition("=")[0] in _UNSUITED[keys["scheduler"]]:
            raise InputError(f"options holds {option!r}, under which the job cannot be followed. Remove it.")
        if option.startswith("-") and " " in option.partition("=")[0]:
            raise InputError(f"options holds {option!r} as one argument. List its words one by one.")
