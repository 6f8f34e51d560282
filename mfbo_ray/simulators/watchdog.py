"""The watchdog runs one program, and ends all of its descendants when it exits, overruns, or loses its owner.

A script, run without site packages. It reads a line of JSON from standard input, which the owner
then holds open: its end is the sign that the owner is gone, however that came about. It answers
with lines of JSON: the program's process id, then how the program ended.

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


def _reap(codes: dict[int, int]) -> bool:
    """Note the exit codes of children that have ended, and return whether any are left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return False
    return True


def _end_all(leader: int, codes: dict[int, int]) -> None:
    def send(number: int) -> None:
        for pid in _descendants() or [-leader]:
            with contextlib.suppress(OSError):
                os.kill(pid, number)

    if _reap(codes) or sys.platform != "linux":
        send(signal.SIGTERM)
    asked = time.monotonic()
    # A process stuck in the kernel outlasts even SIGKILL, and must not hold the trial for ever.
    while _reap(codes) and (waited := time.monotonic() - asked) < 30 * _GRACE:
        if waited > _GRACE:
            send(signal.SIGKILL)
        time.sleep(0.01)


def _say(**message: object) -> None:
    with contextlib.suppress(OSError):
        os.write(1, json.dumps(message).encode() + b"\n")


def main() -> None:
    job = json.loads(sys.stdin.buffer.readline())
    if os.fork():
        os._exit(0)
    os.setsid()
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
    deadline = None if job["timeout"] is None else time.monotonic() + job["timeout"]
    codes: dict[int, int] = {}
    timed_out = False
    while pid not in codes:
        ready = select.select([0, signals], [], [], deadline and max(deadline - time.monotonic(), 0))[0]
        timed_out = not ready
        if timed_out or 0 in ready or set(os.read(signals, 4096)) != {signal.SIGCHLD}:
            break
        _reap(codes)
    finished = pid in codes
    _end_all(pid, codes)
    # A program that we ended has no answer, even if it exits with 0 on the signal.
    _say(code=codes[pid] if finished else -signal.SIGTERM, timed_out=timed_out)


if __name__ == "__main__":
    main()
