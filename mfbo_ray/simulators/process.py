"""A program whose whole process tree ends with it, with its time limit, or with this process."""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType

from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.base import Stopped

STDOUT, STDERR = "stdout.log", "stderr.log"


@dataclass(frozen=True)
class Exit:
    """How a program ended. `code` is its exit code, or the negative of the signal that killed it."""

    code: int
    timed_out: bool
    #: How long it ran, without the time for which it was suspended.
    seconds: float = 0


class Process:
    """A running program, under a watchdog that ends its whole process tree.

    It starts `args` in `folder`, without a shell. The output goes straight to two files there.
    """

    def __init__(
        self,
        args: Sequence[str],
        folder: Path,
        env: Mapping[str, str],
        timeout: float | None = None,
        stdin: str = os.devnull,
    ) -> None:
        script = Path(__file__).with_name("watchdog.py")
        launcher = subprocess.Popen(
            [sys.executable, "-I", "-S", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert launcher.stdin and launcher.stdout
        # Unbuffered, so that `running` sees every answer that has not been read.
        self._watchdog_stdin, self._answers = launcher.stdin, launcher.stdout.detach()  # type: ignore[attr-defined]
        job = {"args": list(args), "folder": str(folder), "env": dict(env), "timeout": timeout}
        with contextlib.suppress(BrokenPipeError):
            self._watchdog_stdin.write(
                json.dumps(job | {"stdin": stdin, "stdout": STDOUT, "stderr": STDERR}).encode() + b"\n"
            )
            self._watchdog_stdin.flush()
        launcher.wait()
        if not (line := self._answers.readline()):  # That is the machine's fault, and not the design's.
            self.close()
            raise Stopped(f"the watchdog of {args[0]!r} was killed before the program started")
        if "error" in (answer := json.loads(line)):
            self.close()
            raise BadAnswer(f"cannot start {args[0]!r}: {answer['error']}")
        self.pid: int = answer["pid"]

    def running(self, after: float = 0) -> bool:
        """Whether it still runs after so many seconds. If it ends before, the answer comes at once."""
        return not self._answers.closed and not select.select([self._answers], [], [], after)[0]

    def wait(self) -> Exit:
        if answer := self._answers.readline():
            return Exit(**json.loads(answer))
        with contextlib.suppress(OSError):  # The watchdog itself was killed.
            os.killpg(self.pid, signal.SIGKILL)
        return Exit(-signal.SIGKILL, False)

    def close(self) -> None:
        """End the tree, and return when it is gone."""
        with contextlib.suppress(BrokenPipeError):
            self._watchdog_stdin.close()
        if not self._answers.closed:
            self._answers.read()
            self._answers.close()

    def __enter__(self) -> "Process":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
