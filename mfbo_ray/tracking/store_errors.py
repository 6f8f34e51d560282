"""An MLflow store's error as one line for the user, without credentials."""

import re
from importlib.metadata import version

from mfbo_ray.storage.redaction import scrub

# MLflow calls a schema out of date, and advises a migration, also when it is newer than its own.
_OTHER_VERSION = re.compile("out-of-date database schema|Can't locate revision")
_LOGIN = re.compile(
    r"UNAUTHENTICATED|PERMISSION_DENIED|error code 40[13]|Access denied for user|Login failed for user"
    r"|authentication failed|no password supplied"
)
_DRIVER = re.compile("No module named|Can't load plugin")


def explain(error: Exception | str, uri: str) -> str:
    text = _text(error)
    if _OTHER_VERSION.search(text):
        return (
            f"another version of MLflow wrote this database, and MLflow {version('mlflow')} refuses it. If "
            f"that one was newer, upgrade the package mlflow. If it was older, make a backup and run `mlflow "
            f"db upgrade`. Or move the database aside, and `mfbo-ray sync` builds a new one from the journal"
        )
    cause = " ".join(scrub(text, uri).split())[:600]
    if _LOGIN.search(text):
        return f"{cause}. The journal keeps no user or password: give the whole URI in MLFLOW_TRACKING_URI"
    return f"{cause}. Install the package that is missing" if _DRIVER.search(text) else cause


def is_lasting(error: Exception) -> bool:
    """Whether it is a fault that no waiting mends."""
    return any(kind.search(_text(error)) for kind in (_OTHER_VERSION, _LOGIN, _DRIVER))


def _text(error: Exception | str) -> str:
    return error if isinstance(error, str) else f"{type(error).__name__}: {error}"
