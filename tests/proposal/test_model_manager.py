"""Data and fits that go wrong end no campaign."""

from dataclasses import dataclass

import pytest
from support import drive, square

from mfbo_ray import Optimizer, Strategy
from mfbo_ray.surrogates import AR1


def test_constant_outputs_are_logged_and_end_nothing(caplog):
    result = drive(Optimizer(square(lambda x, f: 7.0), 6), workers=2)
    assert (result.stop_reason, result.best.value) == ("budget", 7)
    assert "Every value of 'value' so far is the same" in caplog.text and "no proposal" not in caplog.text


def test_repeated_points_end_nothing(caplog):
    optimizer = Optimizer(square(), 5)
    for value in [1.0] * 20 + [1.5, 0.5]:
        optimizer.add({"a": 0.5, "b": 0.5}, "high", value)
        optimizer.add({"a": 0.5, "b": 0.5 + 1e-13}, "low", value)
    assert drive(optimizer).stop_reason == "budget"
    assert [message[:24] for message in caplog.messages] == ["Trial 40 repeats trial 0"]


@dataclass(frozen=True)
class Brittle(AR1):
    always: bool = False

    def fit(self, data, domain, previous=None, *, tune=True):
        if tune or self.always:
            raise RuntimeError("no convergence")
        return super().fit(data, domain, previous, tune=False)


@pytest.mark.parametrize(
    ("always", "fallback"), [(False, "earlier hyperparameters"), (True, "space-filling design")]
)
def test_a_failed_fit_is_logged_with_its_cause_and_ends_nothing(caplog, always, fallback):
    result = drive(Optimizer(square(), 6, strategy=Strategy(surrogate=Brittle(always))))
    assert result.stop_reason == "budget" and result.best is not None
    assert "no convergence" in caplog.text and fallback in caplog.text
