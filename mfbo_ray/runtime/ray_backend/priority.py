"""The scheduling priority of a campaign's processes, which is the user's own.

Ray lowers that of each worker process by 15 steps of niceness. Beside one busy process of normal priority,
it then gets a thirtieth of a core, and only a privileged process can raise its priority again. Simulations
are not kept below the coordinator: they would lose to every other program too, and as its equals they leave
it a fair share.
"""

import contextlib
import logging
import os
from pathlib import Path
from typing import Any

import ray
from ray._private import state

logger = logging.getLogger(__name__)

_VARIABLE, _SETTING = "RAY_worker_niceness", "worker_niceness"
#: What keeps the workers of a new Ray at the priority of the process that starts it.
SYSTEM_CONFIG = {_SETTING: 0}


class ActorStarter:
    """Starts actors with the given options of Ray's, and at this process's priority where that can be.

    On a Ray that would lower it, they get a runtime environment that says not to. Their tasks inherit it.
    """

    def __init__(self, **options: Any) -> None:
        self._niceness = os.getpriority(os.PRIO_PROCESS, 0)
        self._options = options
        self._warned = False
        # Such an environment needs new worker processes, and Ray's system config would win over it.
        if os.environ.get(_VARIABLE) != "0" and _SETTING not in state.state.get_system_config():
            self._options["runtime_env"] = {"env_vars": {_VARIABLE: "0"}}

    def start(self, kind: type, *arguments: Any, **options: Any) -> tuple[Any, "ray.ObjectRef[int]"]:
        """The actor, and the niceness that it has once it runs."""
        actor: Any = ray.remote(kind).options(**self._options, **options).remote(*arguments)
        return actor, actor.__ray_call__.remote(_set_niceness, self._niceness)

    def warn_if_lower(self, niceness: int) -> None:
        if niceness > self._niceness and not self._warned:
            self._warned = True
            logger.warning(
                "Ray runs the coordinator at nice %d, where this program has %d, and that cannot be changed "
                "from here. On a busy node, proposals will be slow. Start Ray on this node without `nice`, "
                "with %s=0 in its environment, and with no %s in its system config.",
                *(niceness, self._niceness, _VARIABLE, _SETTING),
            )


def _set_niceness(_actor: object, niceness: int) -> int:
    """Give this process that niceness if the system allows it, and return the one that it has."""
    # On Linux, each thread has its own.
    for thread in [0, *(int(task.name) for task in Path("/proc/self/task").glob("*"))]:
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, niceness)
    return os.getpriority(os.PRIO_PROCESS, 0)
