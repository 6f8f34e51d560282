"""Which waiting trials may go to Ray now, and how many more there is room for.

Ray gives freed resources to whatever fits first, so a stream of narrow runs would starve a wide one.
Each trial that has to wait therefore reserves one node, which trials of other shapes then avoid.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

Resources = Mapping[str, float]
_SLACK = 1e-6  # Fractions of a CPU do not add up exactly.


def fits(needs: Resources, has: Resources) -> bool:
    return all(has.get(name, 0) + _SLACK >= amount for name, amount in needs.items())


def times_over(needs: Resources, has: Resources) -> float:
    """How many runs with these `needs` fit into `has`. A run that needs nothing still counts for a CPU."""
    return min(has.get(name, 0) / amount for name, amount in (needs or {"CPU": 1}).items()) + _SLACK


def times(needs: Resources, count: int) -> Resources:
    """What so many runs with these `needs` hold together."""
    return {name: count * amount for name, amount in (needs or {"CPU": 1}).items()}


@dataclass(frozen=True)
class Placement:
    """The decision on where the waiting trials may run, and how many more there is room for."""

    #: For each waiting trial, the nodes that it must avoid, or None if it must be held back.
    avoid: list[set[str] | None]
    #: How many new trials could start at once.
    room: int


def plan(
    nodes: Mapping[str, Resources],
    running: Iterable[tuple[str, Resources]],
    waiting: Sequence[Resources],
    shapes: Sequence[Resources],
) -> Placement:
    """Decide which waiting trials may go to Ray now, and which nodes each must avoid.

    `running` pairs nodes with needs, `waiting` is oldest first, and `shapes` are the fidelities' needs.
    """
    free = {node: dict(has) for node, has in nodes.items()}

    def take(node: str, needs: Resources) -> None:
        for name, amount in (needs or {"CPU": 1}).items():
            free[node][name] = free[node].get(name, 0) - amount

    for node, needs in running:
        if node in free:
            take(node, needs)
    reserved: dict[str, Resources] = {}
    avoid: list[set[str] | None] = []
    blocked = 0
    for needs in waiting:
        able = [node for node in nodes if fits(needs, nodes[node])]
        others = {node for node in able if reserved.get(node, needs) != needs}
        open_nodes = [node for node in able if node not in reserved]
        if node := next((node for node in open_nodes if fits(needs, free[node])), ""):
            take(node, needs)
            avoid.append(others)
            continue
        blocked += 1
        if open_nodes:
            reserved[max(open_nodes, key=lambda node: times_over(needs, free[node]))] = needs
        # Ray queues trials of one shape in order, and an autoscaler must see them.
        avoid.append(None if others else set())
    unreserved = [has for node, has in free.items() if node not in reserved]
    room = max(sum(max(int(times_over(shape, has)), 0) for has in unreserved) for shape in shapes)
    # Proposals go stale in a queue, so stop asking when the free nodes do not suit what is proposed.
    return Placement(avoid, room if blocked <= len(nodes) // 4 + 1 else 0)
