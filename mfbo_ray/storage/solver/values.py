"""Plain Python values as text that is the same in another process, machine and place."""

import dataclasses
import enum
import hashlib
import os
import re
import tempfile
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mfbo_ray.storage.solver.digests import hashed

_BITS = 32  # Of a float that count. Machines differ in the last ones of what they compute.
#: The attributes that hold the data of SciPy's interpolants and distributions.
_OF_SCIPY = ("x", "y", "c", "t", "tck", "grid", "values", "args", "kwds")
_PRINTABLE = (type(None), int, bytes, bytearray, range, slice, Decimal, Fraction, date, timedelta, re.Pattern)


@dataclasses.dataclass
class Spelling:
    """Spells the parts of one value. It notes the absolute paths in them that lie outside `home`."""

    home: Path
    outside: list[str] = dataclasses.field(default_factory=list)
    #: By id, the containers and objects that have been spelled, each with its text.
    texts: dict[int, tuple[Any, str]] = dataclasses.field(default_factory=dict)

    def plain(self, value: Any) -> str | None:
        """The text of a number, string, path, array or table, and None for anything else."""
        if isinstance(value, enum.Enum):
            return f"{value.name}={self.plain(value.value)}"
        if isinstance(value, np.generic):
            value = float(value) if isinstance(value, np.floating) else value.item()
        if isinstance(value, float | complex):
            return f"{value:.10g}"
        if isinstance(value, str | PurePath):
            return ascii(self._placeless(str(value)))
        if isinstance(value, _PRINTABLE):
            return hex(value) if isinstance(value, int) else ascii(value)
        if isinstance(value, np.ndarray):
            return _array(value)
        package = type(value).__module__.partition(".")[0]
        if package == "pandas" and hasattr(value, "to_frame"):
            return _array(value.to_numpy())
        if package == "pandas" and hasattr(value, "itertuples"):
            return str([_array(value.index.to_numpy()), *((n, self.plain(c)) for n, c in value.items())])
        if package == "scipy" and (held := [getattr(value, n) for n in _OF_SCIPY if hasattr(value, n)]):
            return str([type(value).__name__, [self._nested(part) for part in held]])
        if package == "torch" and hasattr(value, "detach") and str(value.layout) == "torch.strided":
            return _array(value.detach().cpu().cdouble().numpy())
        return None

    def ways(self, text: str) -> dict[str, str]:
        """The hashes of the value's `text`. Paths outside home may stay, or move along with it."""
        ways = {"value": hashed(f"{text}{sorted(self.outside) or ''}")}
        if self.outside:
            ways["moved"] = hashed(f"{text}{sorted(os.path.relpath(p, self.home) for p in self.outside)}")
        return ways

    def _nested(self, value: Any) -> Any:
        if isinstance(value, dict):
            value = sorted(value.items())
        return (
            [self._nested(part) for part in value] if isinstance(value, tuple | list) else self.plain(value)
        )

    def _placeless(self, text: str) -> str:
        if self.home.name:
            text = re.sub(rf"{re.escape(str(self.home))}(?![\w.-])", "{here}", text)
        if not text.startswith("/") or "\0" in text:
            return text
        if self._is_scratch(Path(text)):
            return "scratch"
        self.outside.append(text)
        return "" if self.home.is_relative_to(text) else Path(text).name

    def _is_scratch(self, path: Path) -> bool:
        """Whether it lies apart from home among the temporary files, whose folders each job names anew."""
        temporary = Path(tempfile.gettempdir())
        top = Path(*path.parts[: len(temporary.parts) + 1])
        return path == temporary or (path.is_relative_to(temporary) and not self.home.is_relative_to(top))


def _array(array: np.ndarray) -> str:
    digest, flat = hashlib.sha256(), np.asarray(array).reshape(-1)
    for start in range(0, len(flat), 2**20):
        piece = flat[start : start + 2**20]
        if piece.dtype.kind in "fc":
            parts = np.concatenate([piece.real, piece.imag]) if piece.dtype.kind == "c" else piece
            fraction, exponent = np.frexp(np.nan_to_num(parts.astype(float)))
            with np.errstate(over="ignore"):
                digest.update((np.ldexp(np.round(fraction * 2**_BITS), exponent - _BITS) + 0.0).tobytes())
        elif piece.dtype.kind == "O":
            digest.update(ascii([each for each in piece if isinstance(each, str | int | float)]).encode())
        else:
            digest.update(piece.tobytes())
    return f"{array.shape}{digest.hexdigest()}"
