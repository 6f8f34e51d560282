"""A campaign's times: when its sessions ran, and when its trials were handed out."""

from array import array
from dataclasses import dataclass

from mfbo_ray.storage.journal import Event
from mfbo_ray.storage.trial_index import put


@dataclass
class Period:
    """The time that one session took, from its first line in the journal to its last sign of work."""

    began: float
    ended: float


class EventTimes:
    """The times of a campaign's sessions and trials, by the clock of the machine that wrote the journal."""

    def __init__(self) -> None:
        self.periods: list[Period] = []
        #: For each running trial, when it was last handed out.
        self.dispatched: dict[int, float] = {}
        #: For each trial, the index of the period in which it ran.
        self.period_of = array("i")
        #: How far the trials' own clock is ahead. It may be another machine's, or a simulated one.
        self.skew = 0.0
        self._skewed = 0

    def record(self, entry: Event) -> None:
        """Take in one event. One that changes a finished trial is no work, and leaves the times alone."""
        kind, time = entry["event"], entry["time"]
        if kind == "session":
            self.periods.append(Period(time, time))
        elif self.periods and (kind == "coordinator" or (kind == "trial" and self._moves(entry))):
            self.periods[-1].ended = time

    def elapsed(self, now: float | None = None) -> float:
        """The seconds that all sessions have taken. If the last one still runs, give the time `now`."""
        seconds = sum(period.ended - period.began for period in self.periods)
        return seconds + (0 if now is None else max(now - self.periods[-1].ended, 0))

    def _moves(self, entry: Event) -> bool:
        """Note a trial that starts or ends with this event, and return whether it does."""
        number = entry["id"]
        new = number >= len(self.period_of) or self.period_of[number] < 0
        if entry["status"] == "running":
            self.dispatched[number] = entry["time"]
        elif self.dispatched.pop(number, None) is None and not new:
            return False
        put(self.period_of, number, len(self.periods) - 1)
        if entry.get("finished") is not None:
            # A result reaches the journal late, so the quickest of a session's is nearest the truth.
            skew, known = entry["finished"] - entry["time"], self._skewed == len(self.periods)
            self.skew, self._skewed = max(self.skew, skew) if known else skew, len(self.periods)
        return True
