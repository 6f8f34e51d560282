"""Which MLflow store a campaign logs to."""

import os
from importlib.metadata import entry_points
from pathlib import Path

from mfbo_ray.problem.errors import InputError
from mfbo_ray.storage.redaction import HIDDEN, redact

#: In the campaign's folder: the store that is used when no other is named.
DATABASE = "mlflow.db"

_SCHEMES = ("http", "https", "sqlite", "postgresql", "mysql", "mssql", "databricks", "databricks-uc")


def choose_store(given: str | None, recorded: str | None = None) -> str | None:
    """The tracking URI: the one given, else the campaign's own, else the environment's, else None.

    The journal holds no credentials, so the environment's URI supplies them if it names the same store.
    """
    ambient = os.environ.get("MLFLOW_TRACKING_URI") or None
    uri = given or (
        recorded if recorded and not (ambient and redact(ambient) == redact(recorded)) else ambient
    )
    if uri is None:
        return None
    if uri.endswith(f"://{HIDDEN}"):
        raise InputError(
            "the journal lacks this campaign's tracking_uri, whose password could not be told from its host. "
            "Give it again, or set MLFLOW_TRACKING_URI. Write an @ in a password as %40."
        )
    if uri.startswith("sqlite:///") and not uri.startswith(("sqlite:////", "sqlite:///:")):
        return f"sqlite:///{Path.cwd() / uri.removeprefix('sqlite:///')}"
    scheme = uri.partition(":")[0].partition("+")[0]
    if scheme in _SCHEMES or scheme in entry_points(group="mlflow.tracking_store").names:
        return uri
    if os.environ.get("MLFLOW_ALLOW_FILE_STORE", "").lower() in ("true", "1") and (scheme in ("file", uri)):
        return uri if scheme == "file" else Path(uri).resolve().as_uri()
    raise InputError(
        f"tracking_uri {redact(uri)!r} names no store that MLflow takes. Use a server, as in "
        f"http://host:5000, or a database, as in sqlite:///mlflow.db."
    )
