"""A client of a database server, such as PostgreSQL, which keeps each campaign's artifacts in its own folder.

Such a store holds no files, only their paths. MLflow gives all runs of an experiment one folder, which
colleagues may be unable to write in, and it has no call that sets a run's.
"""

from functools import cache
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.store.db.utils import create_sqlalchemy_engine
from sqlalchemy import String, column, select, table, update

#: The tag of an experiment that we made in such a store. Any other keeps the place that its maker chose.
OWN_FOLDERS_TAG = "mfbo.own_folders"

_RUNS = table("runs", column("run_uuid", String), column("experiment_id"), column("artifact_uri", String))
_TAGS = table("tags", column("run_uuid"), column("key"), column("value"))
_EXPERIMENT_TAGS = table("experiment_tags", column("experiment_id"), column("key"))
_engine = cache(create_sqlalchemy_engine)  # A client is made anew after each error.


class SqlClient(MlflowClient):
    """A client whose runs keep their artifacts under the folder `artifacts`."""

    def __init__(self, uri: str, artifacts: Path) -> None:
        # MLflow would try a refused login ten times, and say nothing for two minutes.
        self._engine = _engine(uri)
        self._engine.connect().close()
        super().__init__(uri)
        self.artifacts = artifacts.as_uri()

    def create_run(self, *arguments: Any, **options: Any) -> Run:
        run = super().create_run(*arguments, **options)
        self._place([run.info.run_id])
        return run

    def follow_move(self, tag: str, value: str) -> None:
        """Point the runs that have this tag at the folder, wherever it was before."""
        self._place(select(_TAGS.c.run_uuid).where(_TAGS.c.key == tag, _TAGS.c.value == value))

    def _place(self, runs: Any) -> None:
        ours = select(_EXPERIMENT_TAGS.c.experiment_id).where(_EXPERIMENT_TAGS.c.key == OWN_FOLDERS_TAG)
        place = f"{self.artifacts}/" + _RUNS.c.run_uuid + "/artifacts"
        due = _RUNS.c.run_uuid.in_(runs), _RUNS.c.experiment_id.in_(ours), _RUNS.c.artifact_uri != place
        with self._engine.begin() as connection:
            connection.execute(update(_RUNS).where(*due).values(artifact_uri=place))
