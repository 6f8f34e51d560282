"""Keeping the credentials in a tracking URI out of files and messages."""

import os
import re
from urllib.parse import quote, unquote

# Up to the last @, since passwords are often pasted in unescaped.
_USER = re.compile(r"^(?!sqlite|file)([\w+.-]+://|(?=[^/]*:))(.*)@")
_QUERY = re.compile(
    r"(?<=[?&;])[\w.-]*(?:pass|pwd|token|secret|key|sig|auth|cred)[\w.-]*=([^&;]*)[&;]?", re.IGNORECASE
)


def redact(uri: str) -> str:
    """The URI without user, password or tokens. It still works where those come from the environment."""
    return _USER.sub(r"\1", _QUERY.sub("", uri)).rstrip("?&")


def scrub(message: str, uri: str) -> str:
    """The message without any credential of `uri` or of MLflow's environment variables."""
    found = [os.environ.get(f"MLFLOW_TRACKING_{name}", "") for name in ("PASSWORD", "TOKEN")]
    found += _QUERY.findall(uri)
    if user := _USER.match(_QUERY.sub("", uri)):
        password = user[2].partition(":")[2]
        # A library that splits the URI elsewhere may quote a piece of the password as a host or path.
        found += [user[2], password, *(piece for piece in re.split("[@/?#]", password) if len(piece) > 3)]
    spellings = {
        form for secret in found for form in (secret, unquote(secret), quote(secret, safe="")) if form
    }
    message = message.replace(uri, redact(uri))
    for secret in sorted(spellings, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
