"""Lift, drag, moment and pressures from XFOIL, on a virtual display.

Debian's XFOIL dies of a floating-point trap with its graphics off, and aborts with them on and no
display. So each process starts one Xvfb, which ends with it.
"""

import atexit
import os
import re
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfbo_ray import InputError
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.process import STDERR, STDOUT, Process

_INSTALL = "On Debian or Ubuntu: sudo apt-get install xfoil xvfb xfonts-base"
# A point takes a twentieth of a second, or else for ever. Processor time is fair on a busy machine.
_CPU_SECONDS, _SECONDS = 3, 60


@dataclass(frozen=True)
class Condition:
    """An operating point: the Mach number, the angle of attack in degrees, and the Reynolds number."""

    mach: float
    alpha: float
    reynolds: float


def require() -> None:
    if not shutil.which("xfoil"):
        raise InputError(f"this problem needs XFOIL, and xfoil is not on the PATH. {_INSTALL}")
    if not shutil.which("Xvfb") and not os.environ.get("DISPLAY"):
        raise InputError(f"XFOIL needs a display, and there is neither Xvfb nor DISPLAY. {_INSTALL}")


class _Screen:
    def __init__(self) -> None:
        self._server: Process | None = None
        self._name = ""
        atexit.register(self._close)

    def name(self) -> str:
        if not shutil.which("Xvfb"):
            return os.environ["DISPLAY"]
        if self._server is None or not self._server.running():
            self._close()
            self._start()
        return self._name

    def _start(self) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            args = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "640x480x24"]
            self._server = Process(args, Path(scratch), os.environ)
            while not (number := Path(scratch, STDOUT).read_text()).endswith("\n"):
                if not self._server.running():
                    raise InputError(
                        f"Xvfb did not start: {Path(scratch, STDERR).read_text()[-300:]} {_INSTALL}"
                    )
                time.sleep(0.02)
        self._name = f":{number.strip()}"

    def _close(self) -> None:
        if self._server is not None:
            self._server.close()


_screen = _Screen()


def lift_and_drag(outline: np.ndarray, condition: Condition, folder: Path) -> tuple[float, float]:
    return coefficients(outline, condition, folder)[:2]


def pressures(outline: np.ndarray, condition: Condition, folder: Path) -> np.ndarray:
    """Rows of x and C_p, in the order of the outline."""
    coefficients(outline, condition, folder, "CPWR pressures.txt")
    lines = (folder / "pressures.txt").read_text().splitlines()
    return np.loadtxt(line for line in lines if re.fullmatch(r"[-\d.\s]+", line))[:, [0, -1]]


def coefficients(
    outline: np.ndarray, condition: Condition, folder: Path, *then: str
) -> tuple[float, float, float]:
    """C_L, C_D and C_M from a fresh process in `folder`, which goes on with the commands `then`.

    `outline` runs from the trailing edge over the top.
    """
    require()
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / "foil.dat", outline, "%.8f", header="foil", comments="")
    script = [
        *("LOAD foil.dat", "PANE", "OPER", f"VISC {condition.reynolds:.0f}", f"MACH {condition.mach}"),
        *("ITER 100", "PACC", "polar.txt", "", f"ALFA {condition.alpha}", *then, "", "QUIT", ""),
    ]
    (folder / "script.txt").write_text("\n".join(script))
    args = ["sh", "-c", f"ulimit -c 0; ulimit -t {_CPU_SECONDS}; exec xfoil"]
    with Process(args, folder, {**os.environ, "DISPLAY": _screen.name()}, _SECONDS, "script.txt") as process:
        end = process.wait()
    polar = folder / "polar.txt"
    rows = polar.read_text().rpartition("---")[2].split() if polar.exists() else []
    if "X_OpenFont" in (complaint := (folder / STDERR).read_text(errors="replace")):
        raise InputError(f"XFOIL cannot find its font on the display. {_INSTALL}")
    if len(rows) < 5 or "*" in rows[1] + rows[2] + rows[4] or not float(rows[2]) > 0:
        how = (
            "hung"
            if end.timed_out or end.code in (-9, -24)
            else "crashed"
            if end.code
            else "did not converge"
        )
        said = complaint.strip().partition("\n")[0]
        raise BadAnswer(f"XFOIL {how} at Mach {condition.mach} and {condition.alpha}°. {said}".strip())
    return float(rows[1]), float(rows[2]), float(rows[4])
