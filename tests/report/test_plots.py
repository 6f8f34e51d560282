"""What the plots draw, read back from their figures."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest
from sampled import sampled
from support import LEVELS, bowl, square

from mfbo_ray import InputError, Limit, Problem, Real, Result, Trial
from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.report import plots, style, trial_tables
from mfbo_ray.report.timeline import Timeline, without_pauses
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.convergence import best_so_far
from mfbo_ray.storage.event_times import EventTimes


def trial(number, started=None, finished=None, **more):
    fields = {
        "fidelity": "high",
        "status": "done",
        "origin": "search",
        "value": 1.0,
        "outputs": {"value": 1.0},
    }
    return Trial(id=number, x={"a": 0, "b": 0}, started=started, finished=finished, **fields | more)


def test_the_models_plots_are_in_the_objectives_own_units_and_sign(tmp_path):
    problem = square(lambda x, f: {"lift": 50 - 100 * bowl(x, f)}, objectives={"lift": "max"})
    result = sampled(tmp_path, problem, 40)
    fitted, best = Fitted(result), result.best
    (panel,) = plots.plot_slices(fitted, ["b"]).axes
    (b, lift), star = panel.lines[0].get_data(), panel.lines[1].get_xydata()
    assert lift == pytest.approx([50 - 100 * bowl(best.x | {"b": each}, "high") for each in b], abs=2)
    assert star.tolist() == [[best.x["b"], best.value]]
    targets = [t for t in result.trials if t.fidelity == "high"]
    cheap, target = plots.plot_fidelities(fitted).axes[0].lines[0].get_data()
    assert target.tolist() == [t.value for t in targets]
    assert cheap == pytest.approx([50 - 100 * bowl(t.x, "low") for t in targets], abs=3)
    run, predicted = plots.plot_cross_validation(fitted).axes[0].lines[0].get_data()
    assert set(run) <= set(target) and len(run) > 15 and predicted == pytest.approx(run, abs=2)
    assert (np.diff(fitted.held_out, axis=0) > 0).all()
    assert plots.plot_progress(result).axes[0].lines[0].get_xydata()[-1].tolist() == [
        result.spent,
        best.value,
    ]
    with pytest.raises(InputError, match="unknown variable 'c'"):
        plots.plot_slices(fitted, ["c"])
    with pytest.raises(InputError, match="two objectives"):
        plots.plot_front(result)


def test_a_cheap_value_is_not_guessed_far_from_its_runs():
    def run(number, fidelity, a):
        value = math.sin(30 * a)
        return replace(trial(number, fidelity=fidelity, value=value, outputs={"value": value}), x={"a": a})

    runs = [*(("low", a) for a in np.linspace(0, 0.4, 12)), *(("high", a) for a in (0.1, 0.3, 0.9, 1.0))]
    result = Result(Problem({"a": Real(0, 1)}, LEVELS), [run(n, *each) for n, each in enumerate(runs)], 9)
    (panel,) = plots.plot_fidelities(result).axes
    assert panel.lines[0].get_xdata() == pytest.approx([math.sin(3), math.sin(9)], abs=0.05)
    assert panel.get_title() == "2 too far from its runs to show"


def test_the_ticks_of_failures_and_of_cheap_runs_have_rows_of_their_own():
    trials = [trial(0, cost=1), trial(1, cost=0, fidelity="low"), trial(2, cost=0, status="failed")]
    (panel,) = plots.plot_progress(Result(square(), trials, 6)).axes
    cheap, failed = (line.get_xydata()[0] for line in panel.lines[-2:])
    assert cheap[0] == failed[0] and cheap[1] < failed[1]


def test_the_front_and_its_hypervolume_leave_out_infeasible_runs(tmp_path):
    problem = square(
        lambda x, f: {"mass": x["a"], "lift": x["a"] - x["b"]},
        objectives={"mass": "min", "lift": "max"},
        constraints={"mass": Limit(min=0.2)},
    )
    result = sampled(tmp_path, problem, 60)
    broken, *_, front = plots.plot_front(result).axes[0].lines
    assert front.get_xydata().tolist() == [[t.outputs["mass"], t.outputs["lift"]] for t in result.pareto]
    assert max(broken.get_xdata()) < 0.2 <= min(front.get_xdata())
    assert best_so_far(result).best[-1] == pytest.approx(result.hypervolume)


def test_a_penalty_does_not_flatten_the_progress():
    trials = [trial(n, cost=1, value=v, outputs={"value": v}) for n, v in enumerate([5, 1e10, 4, 3, 2, 1])]
    (panel,) = plots.plot_progress(Result(square(), trials, 6)).axes
    assert panel.get_ylim()[1] < 6 and panel.get_title("left") == "1 off the scale"


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ([6.5, 1.43, 1.07, 0.97, 0.93, 0.91, 0.9, 0.89, 0.888, 0.76], (0.76, 1.43)),
        ([1, 2, 3, 4, 5, 6, 7, 3e5, 2e6, 8e6, -4e9, np.nan], (1, 7)),
        ([3, 2.6, 2.3, 1.6, 1.1, 0.96, 0.86, 0.84, 0.83, 0.826], (0.826, 3)),
        ([1, 2, 1e9], (1, 1e9)),
    ],
)
def test_a_scale_leaves_out_outliers_and_nothing_else(values, kept):
    assert style.extent(values) == kept


def test_utilization_leaves_out_pauses_and_counts_running_trials():
    now = time.time()
    first = [trial(0, 1000, 1010), trial(1, 1000, 1004, fidelity="low"), trial(2, 1006, 1010)]
    second = [trial(3, now - 10, now - 5), trial(4, status="running")]
    events = [
        {"event": "session"},
        *(trial_event(t) | {"time": t.finished} for t in first),
        {"event": "session"},
    ]
    events += [trial_event(second[1]) | {"time": now - 10}, trial_event(second[0]) | {"time": now - 5}]
    result = Result(square(), [*first, *second, trial(5, origin="data")], 9)
    times = EventTimes()
    for entry in [*events, trial_event(result.trials[-1])]:
        times.record({"time": 0} | entry)
    times.record(trial_event(first[0], revised=True))
    killed = Timeline.of(without_pauses(result, times, running={}), workers=4)
    assert (killed.lanes, killed.seconds, killed.utilization) == pytest.approx((2, 15, 23 / 60))
    assert [(span.trial.id, span.lane) for span in killed.spans] == [(1, 0), (0, 1), (2, 0), (3, 0)]
    live = Timeline.of(without_pauses(result, times, times.dispatched)).spans[-1]
    assert (live.trial.id, live.start) == pytest.approx((4, 10), abs=1e-3) and live.end >= 20
    busy = plots.plot_timeline(replace(result, trials=first)).axes[1].collections[-1].get_paths()[0].vertices
    assert busy[(busy[:, 0] > 4.2) & (busy[:, 0] < 5.8), 1].max() == pytest.approx(50)


def test_a_result_that_reached_the_journal_late_adds_no_worker():
    now, times = time.time(), EventTimes()
    trials = [trial(0, now - 9, now - 5), trial(1, status="running"), trial(2, now - 9, now - 4)]
    times.record({"event": "session", "time": now - 10})
    for each, written in zip(trials, (now - 4.99, now - 4.98, now - 3), strict=True):
        times.record(trial_event(each) | {"time": written})
    assert Timeline.of(without_pauses(Result(square(), trials, 9), times, times.dispatched)).lanes == 2


def test_failures_are_grouped_by_cause_and_not_by_their_numbers():
    log = "solve ended with exit code {}\nEnd of stderr.txt:\nstep 12\n{}"
    errors = [
        *(log.format(1, f"negative volume {v} in cell {n}") for n, v in enumerate([-1e-3, -2.5e-11, -7])),
        *[log.format(1, "no licence")] * 2,
        log.format(2, "no licence"),
        "KeyError: 'x1'\n  File solve.py, line 3",
        "KeyError: 'x2'",
    ]
    result = Result(square(), [trial(n, status="failed", error=e) for n, e in enumerate(errors)], 9)
    assert [(group.reason, len(group.trials)) for group in trial_tables.failures(result)] == [
        ("solve ended with exit code 1: negative volume # in cell #", 3),
        ("solve ended with exit code 1: no licence", 2),
        ("solve ended with exit code 2: no licence", 1),
        ("KeyError: 'x1'", 1),
        ("KeyError: 'x2'", 1),
    ]
