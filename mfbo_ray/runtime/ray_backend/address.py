"""Which Ray an address means. Ray takes seconds to import, and is not imported to answer that."""

import os
import sys

from mfbo_ray.problem.errors import InputError

#: `ray job submit` gives its program the job's runtime environment in this variable.
JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"


def is_embedded(address: str | None) -> bool:
    """Whether trials will run on a private Ray, on this machine. A submitted job joins its own cluster."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return False
    return address == "local" or (address is None and JOB_CONFIG not in os.environ)


def check_address(address: str | None) -> None:
    """Refuse Ray Client, whether the address names it or the program has connected by it."""
    client = sys.modules.get("ray.util.client")
    if address and "://" in address:
        fault = f"address {address!r} is not a cluster's own"
    elif client and client.ray.is_connected():
        fault = "this program is connected to Ray as a client, by ray://"
    else:
        return
    raise InputError(
        f"{fault}, and the coordinator must run beside the campaign's folder. Start the campaign on a node "
        f"of the cluster, with the address 'auto' or HOST:6379, or send it there with `ray job submit`."
    )
