"""The command line: a thin caller of the library."""

import io
import json
import os
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from mfbo_ray.cli import ask_tell, compare, init, inspect, mlflow_commands, report, run, steer, watch
from mfbo_ray.cli.terminal import say, show_warnings
from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.storage.redaction import redact

_ARGUMENTS = "MFBO_RAY_ARGUMENTS"

app = typer.Typer(
    help="Multi-fidelity Bayesian optimization of simulation campaigns, on Ray and MLflow.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS: tuple[Callable[..., None], ...] = (
    init.init,
    run.check,
    run.run,
    run.resume,
    inspect.status,
    watch.watch,
    inspect.stop,
    steer.enqueue,
    steer.discard,
    steer.correct,
    ask_tell.ask,
    ask_tell.tell,
    report.report,
    compare.compare,
    run.diagnose,
    inspect.export,
    mlflow_commands.ui,
    mlflow_commands.sync,
)
for command in _COMMANDS:
    app.command()(command)
app.command("set")(steer.set_settings)
app.command("list")(inspect.list_problems)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mfbo-ray {version('mfbo-ray')}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _hide_credentials() -> None:
    """Start again without the credentials that an argument holds, since all users can read a command line.

    The true arguments come along in the environment, which only this user can read.
    """
    if hidden := os.environ.pop(_ARGUMENTS, None):
        sys.argv[1:] = json.loads(hidden)
        return
    arguments, public = sys.argv[1:], []
    for argument in arguments:
        flag = argument[: argument.find("=") + 1] if argument.startswith("--") else ""
        public.append(flag + redact(argument.removeprefix(flag)) if "://" in argument else argument)
    is_whole_program = sys.orig_argv[-len(arguments) :] == arguments
    if public != arguments and is_whole_program and sys.platform != "win32":
        command = [*sys.orig_argv[: -len(arguments)], *public]
        os.execve(
            sys.executable, [sys.executable, *command[1:]], os.environ | {_ARGUMENTS: json.dumps(arguments)}
        )


def main() -> None:
    _hide_credentials()
    show_warnings()
    if isinstance(sys.stdout, io.TextIOWrapper):  # The locale may lack a letter of a user's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mfbo-ray")
    except (InputError, CampaignError) as error:
        say(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
