"""MLflow's own pages for a campaign: on the server that it logs to, or on one of ours that needs a secret."""

import contextlib
import json
import os
import shlex
import sqlite3
import sys
import threading
import time
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import Any

from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.trial import BadAnswer
from mfbo_ray.simulators.base import Stopped
from mfbo_ray.simulators.output_parsing import tail
from mfbo_ray.simulators.process import STDERR, Process
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.redaction import redact
from mfbo_ray.storage.scratch import socket_folder
from mfbo_ray.storage.tracking_uri import DATABASE
from mfbo_ray.tracking import sqlite_store
from mfbo_ray.tracking.guarded_server import HOST
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, DIRECTORY_TAG
from mfbo_ray.tracking.store_errors import explain
from mfbo_ray.tracking.ui_proxy import Forwarder, UiProxy

_USUAL_PORT = 5000
_START_TIMEOUT = 180.0
_DEFAULTS = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
# The watchdog runs a program where its logs go. The store's path is relative, as it may not suit a URI.
_LAUNCH = "import os, sys; os.chdir(sys.argv[1]); os.execv(sys.executable, [sys.executable, *sys.argv[2:]])"


@dataclass(frozen=True)
class UiLink:
    """The address of a campaign's page in MLflow. `port` is that of our own server, if there is one."""

    url: str
    port: int | None = None
    _server: "_Server | None" = None

    def wait(self) -> None:
        """Block until an interrupt. A server that ends by itself has failed."""
        while self._server:
            self._server.check()
            time.sleep(0.5)


@dataclass(frozen=True)
class _Server:
    process: Process
    log: Path
    store: str

    def check(self) -> None:
        if not self.process.running():
            cause = explain(" ".join(tail(self.log).splitlines()[-3:]), self.store)
            raise CampaignError(f"MLflow's server on {redact(self.store)} ended: {cause}")


def is_server(store: str | None) -> bool:
    return store is not None and store.startswith(("http://", "https://"))


@contextlib.contextmanager
def showing(campaign: Campaign, store: str | None, port: int | None) -> Iterator[UiLink]:
    """Yield a link to the campaign's page, and start an MLflow server for it if the store is not one.

    Without a `store`, the campaign's own database is shown. Our server ends with this process.
    """
    if store and is_server(store):
        yield UiLink(_page(redact(store).partition("?")[0].rstrip("/") + "/", campaign))
        return
    if store and store.startswith("databricks"):
        raise InputError("this campaign logs to Databricks. Open its experiment in your workspace.")
    database = sqlite_store.database_of(store) if store else campaign.directory / DATABASE
    store = store or f"sqlite:///{database}"
    if database and not database.exists():  # MLflow would make one.
        raise CampaignError(
            f"there is no {database} yet. If the campaign runs, try again in a few seconds. If not, use "
            f"`mfbo-ray sync`."
        )
    if sys.platform == "win32":
        raise InputError(
            f"on Windows, start MLflow's own server, which is open to all users of the computer: mlflow ui "
            f'--backend-store-uri "{redact(store)}"'
        )
    folder = campaign.directory
    if database:
        folder, store = database.parent, sqlite_store.local_uri(database)
        # A database that cannot be written is shown as it is. If it cannot be read, MLflow says why.
        with contextlib.suppress(sqlite3.Error), sqlite_store.connect(database) as connection:
            sqlite_store.follow_move(connection, database, own=folder == campaign.directory)
    with (
        UiProxy.bound(Forwarder, port, _USUAL_PORT) as proxy,
        socket_folder("mfbo-ui-") as private,
        _serving(proxy, f"{private}/socket"),
        _started(store, folder, proxy.inner) as process,
    ):
        server = _Server(process, Path(private, STDERR), store)
        deadline = time.monotonic() + _START_TIMEOUT
        while _post(proxy.url, "experiments/search", max_results=1) is None:
            server.check()
            if time.monotonic() > deadline:
                raise CampaignError(
                    f"MLflow's server did not answer in {_START_TIMEOUT:g} s. Check {redact(store)}."
                )
            time.sleep(0.25)
        yield UiLink(_page(proxy.url, campaign), proxy.port, server)


@contextlib.contextmanager
def _serving(proxy: UiProxy, inner: str) -> Iterator[None]:
    proxy.inner = inner
    threading.Thread(target=proxy.serve_forever, daemon=True).start()
    try:
        yield
    finally:
        proxy.shutdown()


def _started(store: str, folder: Path, socket: str) -> Process:
    """MLflow's server, which runs in `folder` and listens only at `socket`. Its logs go beside that."""
    # The URI goes in the environment: arguments are public.
    env = {**_DEFAULTS, **os.environ, "MLFLOW_BACKEND_STORE_URI": store}
    args = ["-P", "-m", "mlflow", "server", "--workers", "1", "--uvicorn-opts", shlex.join(["--uds", socket])]
    try:
        return Process([sys.executable, "-S", "-c", _LAUNCH, str(folder), *args], Path(socket).parent, env)
    except (BadAnswer, Stopped) as error:
        raise CampaignError(f"MLflow's server did not start: {error}. Try again.") from None


def _page(front: str, campaign: Campaign) -> str:
    """The URL of the campaign's run; or the `front` page, if the server will not say which run that is."""
    experiments = (_post(front, "experiments/search", max_results=1000) or {}).get("experiments", [])
    found = _post(
        front,
        "runs/search",
        experiment_ids=[experiment["experiment_id"] for experiment in experiments],
        filter=f"tags.`{CAMPAIGN_TAG}` LIKE '{campaign.id}%' AND tags.`{DIRECTORY_TAG}` != ''",
        max_results=100,
    )

    def rank(run: Any) -> tuple[bool, str]:
        """Copies of the campaign may have runs there too."""
        tags = {tag["key"]: tag["value"] for tag in run["data"]["tags"]}
        return tags[DIRECTORY_TAG] == str(campaign.directory), tags[CAMPAIGN_TAG]

    if run := max((found or {}).get("runs", []), key=rank, default=None):
        page = f"experiments/{run['info']['experiment_id']}/runs/{run['info']['run_id']}"
        return f"{front}#/{page}?workflowType=machine_learning"  # Else it shows the menus for GenAI.
    return front


def _post(front: str, call: str, **body: Any) -> Any:
    address, mark, query = front.partition("?")
    request = urllib.request.Request(
        f"{address}api/2.0/mlflow/{call}{mark}{query}",
        json.dumps(body).encode(),
        {"Content-Type": "application/json"},
    )
    proxies = urllib.request.ProxyHandler({} if address.startswith(f"http://{HOST}:") else None)
    try:
        with urllib.request.build_opener(proxies).open(request, timeout=10) as response:
            return json.load(response)
    except (OSError, HTTPException, ValueError):
        return None
