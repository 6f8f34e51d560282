"""A temporary folder for sockets."""

import os
import tempfile

_LONGEST = 42  # A socket's path has 107 bytes at most, and Ray adds up to 65.


def socket_folder(prefix: str) -> "tempfile.TemporaryDirectory[str]":
    """A folder with a short path, which no other user can enter."""
    fits = len(os.fsencode(tempfile.gettempdir())) + len(f"/{prefix}12345678") <= _LONGEST
    return tempfile.TemporaryDirectory(
        prefix=prefix, dir=None if fits else "/tmp", ignore_cleanup_errors=True
    )
