"""Following a campaign from the driver, with a display of progress and the user's callback."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Protocol

import numpy as np

from mfbo_ray.problem.errors import InputError
from mfbo_ray.problem.trial import Trial
from mfbo_ray.storage.campaign_state import Campaign

Callback = Callable[[Trial], Any]


class Watcher(Protocol):
    """A display of a campaign's progress. It is called several times a second."""

    def starting(self, name: str) -> None: ...

    def running(self, campaign: Campaign) -> None: ...

    def syncing(self, left: int | None) -> None: ...


class CallbackRunner:
    """Calls the user's callback once with each trial that ends.

    If the callback raises, the error is kept in `error`, to be raised once the campaign has stopped.
    """

    def __init__(self, callback: Callback | None) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of a trial, not {callback!r}.")
        self._callback = callback
        self._seen = 0
        self.stopped = False
        self.error: Exception | None = None

    def skip(self, campaign: Campaign) -> None:
        """Pass over data, and the trials of earlier sessions."""
        self._seen = len(campaign.finished)

    def call(self, campaign: Campaign) -> None:
        while self._callback and not self.error and self._seen < len(campaign.finished):
            trial = campaign.trials[campaign.finished[self._seen]]
            self._seen += 1
            try:
                answer = self._callback(deepcopy(trial))
            except Exception as error:  # The user's function may raise anything.
                self.error, answer = error, True
            # Not any true value, so that `callback=log.write` and its like never stop a campaign.
            self.stopped |= answer is True or answer is np.True_
