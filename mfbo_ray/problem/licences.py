"""Resources that a whole campaign shares, such as licences. The setting `available` counts them."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from mfbo_ray.problem.errors import InputError, check_mapping, check_name, located, positive, unknown
from mfbo_ray.problem.fidelities import Fidelity, label

logger = logging.getLogger(__name__)

_SLACK = 1e-6  # Fractions do not add up exactly.


class Licences:
    """What is left of the `available` resources, while a run of each of the `holders` is under way."""

    def __init__(self, available: Mapping[str, float], holders: Iterable[Fidelity] = ()) -> None:
        self._available = available
        self._held: Counter[str] = Counter()
        for fidelity in holders if available else ():
            self.take(fidelity)

    def lacking(self, fidelity: Fidelity) -> set[str]:
        """The resources of which too little is left for a run of the fidelity."""
        return {
            name
            for name, amount in fidelity.resources.items()
            if name in self._available
            and amount
            and self._held[name] + amount > self._available[name] + _SLACK
        }

    def take(self, fidelity: Fidelity, runs: int = 1) -> None:
        for name, amount in fidelity.resources.items():
            self._held[name] += runs * amount  # type: ignore[assignment]


def checked_available(available: object) -> dict[str, float]:
    check_mapping("available", available, "{'licence': 2}")
    amounts = {}
    for name, amount in available.items():  # type: ignore[attr-defined]
        check_name("resource in available", name)
        number = positive(f"available {name!r}", amount)
        amounts[name] = int(number) if number.is_integer() else number
    return amounts


def check_licences(fidelities: Sequence[Fidelity], available: Mapping[str, float], *, local: bool) -> None:
    """Refuse amounts that mean nothing or let a fidelity never run, and warn of resources without one.

    With `local`, trials run on this machine, which has whatever they ask for.
    """
    named = dict.fromkeys(name for fidelity in fidelities for name, n in fidelity.resources.items() if n)
    for name in available:
        if not any(name in fidelity.resources for fidelity in fidelities):
            with located("available"):
                raise InputError(
                    f"{unknown('resource', name, named)} It counts what fidelities list in their resources."
                )
    for fidelity in fidelities:
        for name in sorted(Licences(available).lacking(fidelity)):
            raise InputError(
                f"one run of {label(fidelity.name)!r} holds {fidelity.resources[name]:g} of {name!r}, but "
                f"available has {available[name]:g}. Raise that, or lower the fidelity's resources."
            )
    for name in named:
        if name not in available:
            off_ray = local or any(f.submit and name in f.resources for f in fidelities)
            limit = "Nothing limits" if off_ray else "Only what the cluster's nodes declare limits"
            logger.warning(
                "%s the resource %r. To count it for the whole campaign, set available = { %s = N }.",
                *(limit, name, name),
            )
