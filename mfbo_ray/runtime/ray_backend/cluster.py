"""The Ray that a campaign runs on: the caller's, a cluster's, or an embedded one."""

import contextlib
import faulthandler
import json
import logging
import math
import os
import random
import re
import secrets
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil
import ray
from ray._private import ray_constants, services, utils
from ray._private.node import Node
from ray.autoscaler.v2.sdk import get_cluster_resource_state
from ray.experimental import internal_kv

from mfbo_ray.problem.errors import CampaignError, InputError
from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.runtime.ray_backend import priority
from mfbo_ray.runtime.ray_backend.address import JOB_CONFIG, is_embedded
from mfbo_ray.runtime.ray_backend.placement import Resources, fits
from mfbo_ray.storage.scratch import socket_folder

logger = logging.getLogger(__name__)

_STARTS = 3
_OBJECT_STORE = 2**28  # Bytes.
_PRESTARTED = 16  # Workers that one core can start well within the time that Ray allows them.
_JOIN_TIMEOUT = 5.0  # Seconds that nodes get to join, before a fidelity that fits none is refused.


def live_nodes() -> dict[str, Resources]:
    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def autoscales() -> bool:
    """Whether an autoscaler adds nodes to the cluster for tasks that wait. Ray has no call that says so.

    KubeRay and version 2 of the autoscaler give their nodes an instance id. Version 1 publishes its nodes'
    types, which it names after the nodes themselves where it only watches.
    """
    gcs = internal_kv.internal_kv_get_gcs_client()
    if any(node.instance_id for node in get_cluster_resource_state(gcs).node_states):
        return True
    status = json.loads(gcs.internal_kv_get(ray_constants.DEBUG_AUTOSCALING_STATUS.encode(), None) or "{}")
    types = status.get("autoscaler_report", {}).get("active_nodes", {})
    return any(not re.fullmatch(r"node_[0-9a-f]{56}", name) for name in types)


def node_types() -> list[Resources]:
    """The kinds of node that an autoscaler is known to have. Ray shows only those that it has started."""
    return list(live_nodes().values()) if autoscales() else []


def allotted_cores() -> int:
    """The cores that this process may use, by its affinity, its container and Slurm."""
    counts = [int(utils.get_num_cpus(override_docker_cpu_warning=True))]
    if hasattr(os, "sched_getaffinity"):
        counts.append(len(os.sched_getaffinity(0)))
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    return max(min([*counts, *([int(slurm)] if slurm.isdigit() else [])]), 1)


def allotted_memory() -> int | None:
    """The bytes that Slurm gives this job on this node, if it sets a limit. Ray sees the whole node's."""

    def count(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    mebibytes = (
        count("MEM_PER_NODE")
        or count("MEM_PER_CPU") * count("CPUS_ON_NODE")
        or count("MEM_PER_GPU") * count("GPUS_ON_NODE")
    )
    return mebibytes * 2**20 or None


@contextlib.contextmanager
def connected(address: str | None, fidelities: Sequence[Fidelity], workers: int | None) -> Iterator[None]:
    """A Ray that can run every fidelity. One that the caller started is used, and left as it was."""
    with contextlib.ExitStack() as stack:
        if is_embedded(address):
            _start_embedded(stack, _size(fidelities, workers))
        elif not ray.is_initialized():
            stack.callback(_shutdown)
            _warn_if_unreachable(address or "auto")
            _init(address=address or "auto")
        _check_resources(fidelities, 0 if address is None else _JOIN_TIMEOUT)
        yield


def _warn_if_unreachable(address: str) -> None:
    """Ray waits many minutes for a head that may yet start, and does not say what to check."""
    host, _, port = address.rpartition(":")
    if host and port.isdigit():
        try:
            socket.create_connection((host.strip("[]"), int(port)), _JOIN_TIMEOUT).close()
        except (OSError, OverflowError) as error:
            logger.warning(
                "No Ray head answers at %s (%s). Ray keeps trying for some minutes. Check the address, "
                "and that `ray start --head` has run there.",
                *(address, error),
            )


def _start_embedded(stack: contextlib.ExitStack, options: dict[str, Any]) -> None:
    """Start the embedded Ray, and try again if that times out.

    Ray gives its processes a fixed 30 s, which a busy machine or a cold network disk can miss.
    """
    for left in reversed(range(_STARTS)):
        try:
            stack.enter_context(embedded(**options))
            break
        except CampaignError as error:
            if not left or "timed out" not in str(error):
                raise
            logger.warning("The embedded Ray was too slow to start. Trying again.")


@contextlib.contextmanager
def embedded(**options: Any) -> Iterator[None]:
    """A private Ray that listens on loopback, requires a token, contacts nothing, and is gone afterwards."""
    folder = socket_folder("ray")
    temp = folder.name
    quiet = {
        ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0",
        "RAY_AUTH_MODE": "token",
        "RAY_USAGE_STATS_ENABLED": "0",
        "MLFLOW_DISABLE_TELEMETRY": os.environ.get("MLFLOW_DISABLE_TELEMETRY", "true"),
    }
    # Naming a resource skips its detection, which for TPUs asks a cloud's metadata service.
    options["resources"] = {"TPU": 0, **options.get("resources", {})}
    unmetered = {"enable_metrics_collection": False}  # Ray serves its metrics to anyone.
    options["_system_config"] = priority.SYSTEM_CONFIG | unmetered | options.get("_system_config", {})
    _make_token()
    before = set(psutil.Process().children())
    own: set[psutil.Process] = set()
    try:
        # Ray has no switches for these. Once imported, it binds the LAN address unless the constant says
        # otherwise; its API server asks cloud metadata addresses even with usage statistics off; and its
        # monitors, of an autoscaler and of logs, have nothing to do here but take a second to start.
        with (
            patch.dict(os.environ, quiet),
            patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
            patch.object(services, "start_api_server", lambda *_, **__: (None, None)),
            patch.multiple(Node, start_monitor=lambda _: None, start_log_monitor=lambda _: None),
        ):
            os.environ.pop(JOB_CONFIG, None)  # A job's packages are on its cluster, and not on this Ray.
            _reread_environment()
            try:
                _init(address="local", include_dashboard=False, _temp_dir=temp, **options)
            finally:
                own = {child for child in set(psutil.Process().children()) - before if _mentions(child, temp)}
        yield
    finally:
        for process in list(own):
            with contextlib.suppress(psutil.Error):
                own.update(process.children(recursive=True))
        _shutdown()
        _end(own)
        _reread_environment()
        folder.cleanup()


def _reread_environment() -> None:
    """Make Ray see whether it is to use tokens. It reads that once, on import."""
    ray._raylet.Config.initialize("")  # type: ignore[attr-defined]


def _make_token() -> None:
    """See that the user has a Ray authentication token, which no other user can read.

    Ray itself would print a line from its C++ log that looks like a fault, or make a file that all can read.
    """
    if os.environ.get("RAY_AUTH_TOKEN") or os.environ.get("RAY_AUTH_TOKEN_PATH"):
        return
    token = secrets.token_hex(32)
    try:
        file = Path.home() / ".ray/auth_token"
        if not file.exists():
            file.parent.mkdir(mode=0o700, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=file.parent) as staged:  # Whole before it is seen.
                print(token, end="", file=staged, flush=True)
                os.link(staged.name, file)
        file.chmod(0o600)
    except (OSError, RuntimeError):  # There is no home to write in, or another campaign was first.
        os.environ["RAY_AUTH_TOKEN"] = token


@contextlib.contextmanager
def _preserving_process_state() -> Iterator[None]:
    """Restore the state of `random`, the SIGTERM handler and faulthandler afterwards.

    Ray draws from the program's own random numbers, and puts in handlers for SIGTERM and for crashes.
    """
    random_state, handler, tracing = (
        random.getstate(),
        signal.getsignal(signal.SIGTERM),
        faulthandler.is_enabled(),
    )
    try:
        yield
    finally:
        random.setstate(random_state)
        if not tracing:
            faulthandler.disable()
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _shutdown() -> None:
    with _preserving_process_state():
        ray.shutdown()


def _init(**options: Any) -> None:
    # Under `uv run`, Ray would upload the working folder and start every worker through uv.
    through_uv = ray_constants.env_bool("RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
    try:
        with (
            _preserving_process_state(),
            patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", through_uv),
        ):
            ray.init(log_to_driver=False, logging_level=logging.ERROR, configure_logging=False, **options)
    except Exception as error:  # Ray raises a plain Exception for some of these.
        if options["address"] == "local":
            raise CampaignError(f"the embedded Ray did not start: {error}") from error
        raise CampaignError(
            f"cannot join the Ray cluster at {options['address']}: {' '.join(str(error).split())[:400]} "
            f"Check that it runs, that this machine is one of its nodes, and that RAY_AUTH_TOKEN holds "
            f"its token."
        ) from error


def _size(fidelities: Sequence[Fidelity], workers: int | None) -> dict[str, Any]:
    cores, widest = allotted_cores(), max(fidelity.cpus for fidelity in fidelities)
    cpus = max(math.ceil(widest * workers) if workers else max(cores, math.ceil(widest)), 1)
    if cpus > cores:
        logger.warning(
            "The trials may hold %d CPUs at once, but %d are available here: they will share.", cpus, cores
        )
    slots = workers or math.ceil(cpus / min(fidelity.cores for fidelity in fidelities))
    names = {name for fidelity in fidelities for name in fidelity.resources}
    resources = {name: math.ceil(slots * max(f.resources.get(name, 0) for f in fidelities)) for name in names}
    # Ray would start a process for each CPU, though a wide trial needs one.
    prestart = (
        {} if cpus <= 2 * slots else {"prestart_worker_first_driver": False, "enable_worker_prestart": False}
    )
    # Ray starts no more processes than this in advance, and prints a warning when it has four times as many.
    # Any that start later take the cores from the first trials and the first fit.
    at_once = max(cores, slots // 2 + 3, min(slots, _PRESTARTED * cores))
    memory = allotted_memory()
    return {
        "num_cpus": cpus,
        "resources": resources,
        "object_store_memory": _OBJECT_STORE,
        "_memory": memory and max(memory - _OBJECT_STORE, 1),
        "_system_config": {**prestart, "worker_maximum_startup_concurrency": at_once},
    }


def _check_resources(fidelities: Sequence[Fidelity], timeout: float) -> None:
    """Refuse a fidelity that fits no node, or only warn if an autoscaler may add one."""
    deadline = time.monotonic() + timeout
    for fidelity in fidelities:
        while not any(fits(fidelity.needs, has) for has in live_nodes().values()):
            most = {name: max(has.get(name, 0) for has in live_nodes().values()) for name in fidelity.needs}
            lack = (
                f"{fidelity.name!r} needs {_spell(fidelity.needs)} on one node, but no node has more than "
                f"{_spell(most)}"
            )
            if autoscales():
                logger.warning(
                    "Fidelity %s. Its trials will wait for the autoscaler. If `ray status` shows no node on "
                    "its way for them, check that a worker group has that much.",
                    lack,
                )
                break
            if time.monotonic() >= deadline:
                raise InputError(
                    f"fidelity {lack}. Lower its cpus, gpus, memory or resources, or add such a node."
                )
            time.sleep(0.5)


def _spell(resources: Resources) -> str:
    return ", ".join(
        f"{n / 1e9:.3g} GB of memory" if name == "memory" else f"{n:g} {name}"
        for name, n in resources.items()
    )


def _mentions(process: psutil.Process, temp: str) -> bool:
    try:
        return any(temp in argument for argument in process.cmdline())
    except psutil.Error:
        return False


def _end(processes: set[psutil.Process]) -> None:
    """Wait for the processes to end, and kill those that remain after a second.

    Ray's shutdown does not wait for its processes, nor for what they started.
    """

    def alive(process: psutil.Process) -> bool:
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False

    began = time.monotonic()
    while (processes := set(filter(alive, processes))) and time.monotonic() < began + 10:
        for process in processes if time.monotonic() > began + 1 else ():
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.02)
