"""The watchdog runs one program, and ends all of its descendants when it exits, overruns, or loses its owner.

A script, run without site packages. It reads a line of JSON from standard input, which the owner
then holds open: its end is the sign that the owner is gone, however that came about. It answers
with lines of JSON: the program's process id, then how the program ended and how long it ran.

It forks away from its owner, since Ray kills a worker's children along with the worker, which would
leave their own children running.
"""

import contextlib
import json
import os
import select
import signal
import sys
import time

if __package__:
    from mfbo_ray.simulators import clock
else:
    sys.path.append(os.path.dirname(__file__))  # noqa: PTH120
    import clock  # type: ignore[import-not-found, no-redef]

_TICK = 0.1  # Seconds between looks at the clock, which may have stood still.
_GRACE = 1.0  # Seconds between SIGTERM and SIGKILL, in which an MPI launcher can end its remote ranks.
_SET_CHILD_SUBREAPER = 36


def _descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc") if sys.platform == "linux" else []):  # noqa: PTH208
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as stat:  # noqa: PTH123
            children.setdefault(int(stat.read().rpartition(b")")[2].split()[1]), []).append(int(name))
    found = [os.getpid()]
    for pid in found:
        found += children.get(pid, [])
    return found[1:]


def _reap(statuses: dict[int, int]) -> bool:
    """Note the status of each child that has ended, stopped or gone on, and return whether any are left."""
    try:
        while (changed := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
            statuses[changed[0]] = changed[1]
    except ChildProcessError:
        return False
    return True


def _end_all(leader: int) -> None:
    def send(number: int) -> None:
        for pid in _descendants() or [-leader]:
            with contextlib.suppress(OSError):
                os.kill(pid, number)

    if _reap({}) or sys.platform != "linux":
        send(signal.SIGTERM)
    asked = clock.Stopwatch()
    # A process stuck in the kernel outlasts even SIGKILL, and must not hold the trial for ever.
    while _reap({}) and asked.seconds < 30 * _GRACE:
        if asked.seconds > _GRACE:
            send(signal.SIGKILL)
        time.sleep(0.01)


def _say(**message: object) -> None:
    with contextlib.suppress(OSError):
        os.write(1, json.dumps(message).encode() + b"\n")


def _leave_owner() -> None:
    """Get out of reach of what is sent to the owner's process group, or from its terminal.

    Without a terminal, as in a batch job, stay in the session: PBS suspends and counts a job by that.
    """
    if os.fork():
        os._exit(0)
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        os.setpgid(0, 0)
    else:
        os.setsid()


def _watch(pid: int, timeout: float | None, signals: int) -> tuple[int, bool, float]:
    """Wait for a reason to end the tree. Return the exit code, whether time is up, and the seconds run."""
    statuses: dict[int, int] = {}
    stopwatch, seconds, stopped = clock.Stopwatch(), 0.0, False
    while True:
        ready = select.select([0, signals], [], [], timeout and _TICK)[0]
        if stopped:  # A scheduler's SIGTSTP stops the program, and may not stop us.
            stopwatch.set(seconds)
        seconds = stopwatch.seconds
        # A program that we end has no answer, even if it exits with 0 on the signal.
        if 0 in ready or (ready and set(os.read(signals, 4096)) != {signal.SIGCHLD}):
            return -signal.SIGTERM, False, seconds
        _reap(statuses)
        if pid in statuses:
            status = statuses.pop(pid)
            stopped = os.WIFSTOPPED(status)
            if not stopped and not os.WIFCONTINUED(status):
                return os.waitstatus_to_exitcode(status), False, seconds
        if timeout and seconds >= timeout:
            return -signal.SIGTERM, True, seconds


def main() -> None:
    job = json.loads(sys.stdin.buffer.readline())
    _leave_owner()
    if sys.platform == "linux":  # Orphans then come to us, even those that start a session of their own.
        import ctypes

        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signals, alert = os.pipe()
    os.set_blocking(alert, False)
    signal.set_wakeup_fd(alert, warn_on_full_buffer=False)
    watched = (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    for number in watched:
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.environ["PATH"] = job["env"].get("PATH", os.defpath)
    try:
        os.chdir(job["folder"])
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        streams = [(job["stdin"], os.O_RDONLY), (job["stdout"], flags), (job["stderr"], flags)]
        files = [(os.POSIX_SPAWN_DUP2, os.open(*stream, 0o666), fd) for fd, stream in enumerate(streams)]
        defaults = (signal.SIGPIPE, signal.SIGXFSZ)  # Python ignores these.
        pid = os.posix_spawnp(
            job["args"][0], job["args"], job["env"], file_actions=files, setpgroup=0, setsigdef=defaults
        )
    except (OSError, ValueError) as error:
        _say(error=str(error))
        return
    _say(pid=pid)
    code, timed_out, seconds = _watch(pid, job["timeout"], signals)
    _end_all(pid)
    _say(code=code, timed_out=timed_out, seconds=seconds)


if __name__ == "__main__":
    main()
