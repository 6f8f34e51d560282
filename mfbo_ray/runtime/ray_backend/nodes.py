"""The cluster's nodes as last seen, and what a run asks of them."""

import time
from collections.abc import Collection, Mapping
from typing import Any

from mfbo_ray.problem.fidelities import Fidelity
from mfbo_ray.runtime.ray_backend import cluster, placement, worker

_AVOID_DEAD_NODE = 600.0  # Seconds for which new attempts name a dead node, to keep off Ray's queue for it.


class Nodes:
    """The live and dead nodes, and the needs of the `fidelities`, which are given by family.

    The `counted` resources are asked of Ray only if a node has declared them.
    """

    def __init__(self, fidelities: Mapping[str, Fidelity], counted: Collection[str]) -> None:
        self._fidelities = fidelities
        self._undeclared = set(counted)
        #: Amounts that stand in for the embedded Ray's own after a resize. Ray is not asked for these.
        self._resized: dict[str, float] = {}
        self._unschedulable: set[str] = set()
        self._functions: dict[tuple[str, ...], Any] = {}
        self.live: dict[str, placement.Resources] = {}
        #: When each node was found dead.
        self.dead: dict[str, float] = {}
        #: By family, what a run needs of a node.
        self.needs: dict[str, placement.Resources] = {}
        self.autoscaling = False
        self.refreshed = 0.0

    def refresh(self) -> list[str]:
        """Look at the cluster, and return notes for the user."""
        before, growth = self.live, cluster.node_types()
        self.live = {node: {**has, **self._resized} for node, has in cluster.live_nodes().items()}
        self.autoscaling, self.refreshed = bool(growth), time.monotonic()
        self.dead = {n: when for n, when in self.dead.items() if when > self.refreshed - _AVOID_DEAD_NODE}
        self.dead |= dict.fromkeys(set(before) - set(self.live), self.refreshed)
        kinds = [*self.live.values(), *growth]
        self._undeclared = self._undeclared.difference(*kinds)
        self.needs = {
            name: {} if f.submit else {n: a for n, a in f.needs.items() if n not in self._undeclared}
            for name, f in self._fidelities.items()
        }
        self._functions.clear()
        known = self._unschedulable
        self._unschedulable = {
            name for name, needs in self.needs.items() if not any(placement.fits(needs, k) for k in kinds)
        }
        return [f"No node can run {n!r} now. Its trials wait for one." for n in self._unschedulable - known]

    def resize(self, workers: int) -> list[str]:
        """Take the embedded Ray to have the CPUs and custom resources for so many workers, and refresh."""
        needs = self.needs.values()
        names = {name for each in needs for name in each} - {"GPU", "memory"}
        self._resized = {name: workers * max(each.get(name, 0) for each in needs) for name in names}
        return self.refresh()

    def function(self, family: str, avoid: Collection[str]) -> Any:
        """The remote function that holds what the family needs, and keeps off these nodes and dead ones."""
        excluded = sorted({*avoid, *self.dead})
        if (key := (family, *excluded)) not in self._functions:
            needs = {name: amount for name, amount in self.needs[family].items() if name not in self._resized}
            options: dict[str, Any] = {"num_cpus": needs.pop("CPU", 0), "num_gpus": needs.pop("GPU", None)}
            options |= {"memory": int(needs.pop("memory", 0)) or None, "resources": needs}
            if excluded:
                options["label_selector"] = {"ray.io/node-id": f"!in({','.join(excluded)})"}
            function = worker.simulate_once if self._fidelities[family].gpus else worker.simulate
            self._functions[key] = function.options(**options)
        return self._functions[key]
