"""MLflow's own pages for a campaign: on the server that it logs to, or on one of ours on loopback."""

import contextlib
import json
import os
import socket
import sys
import tempfile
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
from mfbo_ray.storage.tracking_uri import DATABASE
from mfbo_ray.tracking.schema import CAMPAIGN_TAG, TRIAL_TAG
from mfbo_ray.tracking.store_errors import explain

_HOST, _USUAL_PORT = "127.0.0.1", 5000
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
        yield UiLink(_page(redact(store).rstrip("/"), campaign))
        return
    if store and store.startswith("databricks"):
        raise InputError("this campaign logs to Databricks. Open its experiment in your workspace.")
    if not store and not (campaign.directory / DATABASE).exists():
        raise CampaignError(f"{campaign.directory} has no {DATABASE} yet. Try again in a few seconds.")
    if sys.platform == "win32":
        where = redact(store) if store else f"sqlite:///{campaign.directory / DATABASE}"
        raise InputError(f'on Windows, start the server yourself: mlflow ui --backend-store-uri "{where}"')
    port, store = _free(port), store or f"sqlite:///{DATABASE}"
    # The URI goes in the environment: arguments are public.
    env = {**_DEFAULTS, **os.environ, "MLFLOW_BACKEND_STORE_URI": store}
    args = ["-P", "-m", "mlflow", "server", "--host", _HOST, "--port", str(port), "--workers", "1"]
    launch = [sys.executable, "-S", "-c", _LAUNCH, str(campaign.directory), *args]
    with tempfile.TemporaryDirectory(prefix="mfbo-ui-") as logs, _started(launch, Path(logs), env) as process:
        server, address = _Server(process, Path(logs, STDERR), store), f"http://{_HOST}:{port}"
        deadline = time.monotonic() + _START_TIMEOUT
        while _post(address, "experiments/search", max_results=1) is None:
            server.check()
            if time.monotonic() > deadline:
                raise CampaignError(
                    f"MLflow's server did not answer in {_START_TIMEOUT:g} s. Check {redact(store)}."
                )
            time.sleep(0.25)
        yield UiLink(_page(address, campaign), port, server)


def _started(args: list[str], logs: Path, env: dict[str, str]) -> Process:
    try:
        return Process(args, logs, env)
    except (BadAnswer, Stopped) as error:
        raise CampaignError(f"MLflow's server did not start: {error}. Try again.") from None


def _free(port: int | None) -> int:
    for wanted in [port] if port else [_USUAL_PORT, 0]:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((_HOST, wanted))
            return probe.getsockname()[1]
    raise InputError(f"port {port} is in use, or not yours to use. Choose another, or leave --port out.")


def _page(address: str, campaign: Campaign) -> str:
    """The URL of the campaign's run; or of the front page, if the server will not say which run that is."""
    experiments = (_post(address, "experiments/search", max_results=1000) or {}).get("experiments", [])
    found = _post(
        address,
        "runs/search",
        experiment_ids=[experiment["experiment_id"] for experiment in experiments],
        filter=f"tags.`{CAMPAIGN_TAG}` = '{campaign.id}'",
        order_by=["attributes.start_time ASC"],
        max_results=100,
    )
    for run in (found or {}).get("runs", []):
        if all(tag["key"] != TRIAL_TAG for tag in run["data"]["tags"]):
            page = f"experiments/{run['info']['experiment_id']}/runs/{run['info']['run_id']}"
            return f"{address}/#/{page}?workflowType=machine_learning"  # Else it shows the menus for GenAI.
    return address


def _post(address: str, call: str, **body: Any) -> Any:
    request = urllib.request.Request(
        f"{address}/api/2.0/mlflow/{call}", json.dumps(body).encode(), {"Content-Type": "application/json"}
    )
    proxies = urllib.request.ProxyHandler({} if address.startswith(f"http://{_HOST}:") else None)
    try:
        with urllib.request.build_opener(proxies).open(request, timeout=10) as response:
            return json.load(response)
    except (OSError, HTTPException, ValueError):
        return None
