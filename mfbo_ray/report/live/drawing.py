"""The processes that draw the live page's plots, so that the page never waits for a fit or a picture."""

import contextlib
import logging
import multiprocessing
import signal
import time
import warnings
from collections.abc import Hashable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path

from markupsafe import Markup

from mfbo_ray.report.live.follower import Follower
from mfbo_ray.report.snapshot import Snapshot
from mfbo_ray.report.templating import Parts

_FAILED = Markup('<section><p class="lack">These plots could not be drawn: {}</p></section>')
_RETRY = 30.0  # Seconds until a process that has died is replaced.


class DrawingProcess:
    """A process that follows the journal, and on request draws one `kind` of part: "runs" or "models".

    After each drawing it rests `rest` times as long as that took, as the campaign may need the processors.
    """

    def __init__(self, directory: Path, kind: str, rest: float) -> None:
        self._directory, self._kind, self._rest = directory, kind, rest
        self._pipe: Connection | None = None
        self._busy, self._rested = False, 0.0
        self._drawn: Hashable = None
        self._pairs: Sequence[tuple[int, int]] = ()

    def poll(self, state: Hashable, pairs: Sequence[tuple[int, int]] = ()) -> Parts:
        """Return what has been drawn since the last call, and ask for more if it is out of date.

        `state` stands for all that the plots show of the campaign, and `pairs` are the contours wanted.
        """
        parts: Parts = {}
        try:
            if self._pipe and self._pipe.poll():
                drawn, seconds = self._pipe.recv()
                parts, self._busy = drawn, False
                self._rested = max(self._rested, time.monotonic() + self._rest * seconds)
            anew = state != self._drawn and time.monotonic() >= self._rested
            if not self._busy and (anew or (self._pipe and pairs != self._pairs)):
                (self._pipe or self._start()).send((anew, pairs))
                self._busy, self._pairs, self._drawn = True, pairs, state if anew else self._drawn
        except (EOFError, OSError):
            self.close()
            self._busy, self._drawn, self._rested = False, None, time.monotonic() + _RETRY
            parts[self._kind] = _FAILED.format("their process has ended, and will be started again.")
        return parts

    def close(self) -> None:
        if self._pipe:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._pipe = None

    def _start(self) -> Connection:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, self._directory, self._kind), daemon=True
        )
        with theirs:
            self._process.start()
        self._pipe = ours
        return ours


def _serve(pipe: Connection, directory: Path, kind: str) -> None:
    """Answer requests until the server is gone. A reply is the parts, and the seconds that they took."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable()
    warnings.simplefilter("ignore")
    if kind == "models":  # Only this process needs torch.
        from mfbo_ray.report.model_parts import ModelParts
    from mfbo_ray.report.pictures import run_parts

    follower, models = None, None
    with contextlib.suppress(EOFError, OSError):
        while True:
            anew, pairs = pipe.recv()
            began, parts = time.monotonic(), {}
            try:
                if anew:
                    follower = follower or Follower(directory)
                    follower.refresh()
                    began, snapshot = time.monotonic(), Snapshot.of(follower.campaign, live=True)
                    if kind == "runs":
                        parts = run_parts(snapshot)
                    else:
                        models = ModelParts(snapshot)
                        parts = models.analyses()
                parts |= models.contours(pairs) if models else {}
            except Exception as error:  # The rest of the page is still worth having.
                parts = {kind: _FAILED.format(f"{type(error).__name__}: {error}")}
            pipe.send((parts, anew * (time.monotonic() - began)))
