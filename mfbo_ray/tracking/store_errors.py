"""An MLflow store's error as one line for the user, without credentials."""

from importlib.metadata import version

from mfbo_ray.storage.redaction import scrub

#: How the explanation of a fault begins that no waiting mends.
OTHER_VERSION = "another version of MLflow wrote this database"


def explain(error: Exception | str, uri: str) -> str:
    text = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
    # MLflow calls a schema out of date, and advises a migration, also when it is newer than its own.
    if "out-of-date database schema" in text or "Can't locate revision" in text:
        return (
            f"{OTHER_VERSION}, and MLflow {version('mlflow')} refuses it. If that one was newer, upgrade the "
            f"package mlflow. If it was older, make a backup and run `mlflow db upgrade`. Or move the "
            f"database aside, and `mfbo-ray sync` builds a new one from the journal"
        )
    return " ".join(scrub(text, uri).split())[:600]
