"""`ask`, `tell` and `report` where this package sees only what Python has on Windows."""

import csv
import io
import os

import pytest
from support import assert_mirrored, cli

from mfbo_ray import load

# Every process that a command starts runs this. Other packages keep the real modules.
SITE = """
import builtins, os, signal, sys, types

def like(module, lacking, **changed):
    class Module(types.ModuleType):
        def __getattr__(self, name):
            if lacking(name):
                raise AttributeError(f"Windows has no {module.__name__}.{name}")
            return changed.get(name) or getattr(module, name)
    return Module(module.__name__)

def open_file(path, *args):
    if os.path.isdir(path):
        raise PermissionError(13, "Permission denied")
    return os.open(path, *args)

SIGNALS = "signal getsignal strsignal default_int_handler SIG_DFL SIG_IGN SIGINT SIGTERM".split()
POSIX = ("fork", "setsid", "killpg", "getpg", "tc", "uname", "getuid", "geteuid", "sched_", "nice")
WINDOWS = {
    "os": like(os, lambda name: name.startswith(POSIX), open=open_file),
    "signal": like(signal, lambda name: name not in SIGNALS),
    "sys": like(sys, lambda name: False, platform="win32"),
}
real = builtins.__import__

def load(name, globals=None, *args, **options):
    if str((globals or {}).get("__package__")).startswith("mfbo_"):
        if name in ("fcntl", "grp", "pty", "pwd", "resource", "termios"):
            raise ModuleNotFoundError(name)
        if name in WINDOWS:
            return WINDOWS[name]
    return real(name, globals, *args, **options)

builtins.__import__ = load
"""


@pytest.mark.slow
def test_a_campaign_goes_by_ask_and_tell_and_run_says_why_it_cannot(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SITE)
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}

    def command(*args, status=0):
        done = cli(*args, cwd=tmp_path, env=env)
        assert done.returncode == status and "MLflow at" not in done.stderr, done.stderr
        return done

    asked = csv.DictReader(io.StringIO(command("ask", "forrester", "--dir", "run", "-n", 2).stdout))
    rows = "".join(f"{row['trial.id']},{number}\n" for number, row in enumerate(asked))
    (tmp_path / "told.csv").write_text(f"trial.id,value\n{rows}")
    command("tell", "run", "told.csv")
    command("report", "run")
    result = load(tmp_path / "run")
    assert [trial.value for trial in result.trials] == [0, 1]
    assert "forrester" in (tmp_path / "run/report.html").read_text()
    assert_mirrored(f"sqlite:///{tmp_path}/run/mlflow.db", result)
    assert "Use WSL" in command("run", "forrester", status=2).stderr
