"""Curves, quartiles and spellings of strategies, on results made by hand."""

import numpy as np
import pytest
from support import square

from mfbo_ray import InputError, Limit, Result, Trial
from mfbo_ray.config.strategy_specs import read_strategies
from mfbo_ray.report.comparison import comparison_table, plot_comparison, write_comparison
from mfbo_ray.storage.comparison import Comparison, ComparisonRun, run_folder
from mfbo_ray.storage.convergence import best_so_far

LIFT = square(objectives={"lift": "max"}, constraints={"stress": Limit(max=1)})


def trial(number, lift, fidelity="high", stress=0, **more):
    fields = {"cost": 1 if fidelity == "high" else 0.1, "origin": "search", "status": "done"} | more
    outputs = {} if lift is None else {"lift": lift, "stress": stress}
    return Trial(id=number, x={"a": 0, "b": 0}, fidelity=fidelity, value=lift, outputs=outputs, **fields)


def test_a_curve_follows_the_ends_and_counts_only_feasible_target_results():
    trials = [
        trial(0, 5, started=100, finished=109),
        trial(1, 99, "low", started=100, finished=101),
        trial(2, 99, stress=2, started=101, finished=103),
        trial(3, None, status="failed", started=103, finished=104),
        trial(4, None, status="running"),
        trial(5, 2, origin="data"),
    ]
    curves = {axis: best_so_far(Result(LIFT, trials, 9), axis) for axis in ("cost", "target-runs", "time")}
    assert curves["cost"].best.tolist() == [2, 2, 2, 2, 5]
    assert curves["cost"].used.tolist() == [0, 0.1, 1.1, 2.1, 3.1]
    assert curves["target-runs"].used.tolist() == [0, 0, 1, 2, 3]
    assert curves["time"].used.tolist() == [0, 1, 3, 4, 9]
    assert curves["cost"].at([3, 3.1]).tolist() == [2, 5]
    assert np.isnan(best_so_far(Result(LIFT, [], 9)).at([1])).all()


def test_quartiles_are_numpys_and_a_campaign_without_a_result_ranks_last(tmp_path):
    lifts, label = [3.0, 1.0, 4.0, 9.0, 2.0, 6.0], r"=_$\bad{$"
    runs = [
        ComparisonRun(
            label, seed, Result(LIFT, [trial(0, lift, stress=2 * (seed < 2)), trial(1, lift)], 2), 0.5
        )
        for seed, lift in enumerate(lifts)
    ]
    comparison = Comparison(runs, tmp_path)
    early, final = comparison.quartiles(label, [1, 2]).T
    assert final == pytest.approx(np.quantile(lifts, [0.25, 0.5, 0.75]))
    assert np.isnan(early[0]) and early[1:] == pytest.approx([3, 5.5])
    assert comparison_table(comparison).splitlines()[1].split()[1:6] == ["6", "3.5", "2.25", "to", "5.5"]
    panel = plot_comparison(comparison, optimum=10).axes[0]
    assert panel.lines[0].get_xydata().tolist() == [[1, 7], [2, 6.5]] and panel.get_yscale() == "log"
    picture, summary, _ = write_comparison(comparison, ["cost", "target-runs"])
    assert picture.read_bytes().startswith(b"\x89PNG") and f"\n'{label},6,3.5," in summary.read_text()


def test_labels_get_folders_of_their_own(tmp_path):
    folders = {
        run_folder(tmp_path, label, 0).resolve() for label in ("ei", "EI", "e/i", "e i", "..", "é" * 300)
    }
    assert len(folders) == 6 and {folder.parent.parent for folder in folders} == {tmp_path / "runs"}


def test_strategies_are_spelled_compactly():
    spellings = [
        "auto",
        "acquisition=pi, fidelity=all",
        "x:search.regions=2,search=turbo,initial=[8,3],budget=2.5",
    ]
    assert read_strategies([*spellings, "y:initial.low=4,surrogate=ar1,surrogate.warp=false"]) == {
        "auto": {},
        "acquisition=pi, fidelity=all": {"acquisition": "pi", "fidelity": "all"},
        "x": {"search": {"name": "turbo", "regions": 2}, "initial": [8, 3], "budget": 2.5},
        "y": {"initial": {"low": 4}, "surrogate": {"name": "ar1", "warp": False}},
    }


@pytest.mark.parametrize(
    ("spellings", "message"),
    [
        (["ei"], "expected KEY=VALUE, not 'ei'"),
        ([""], "expected KEY=VALUE"),
        (["auto", "auto"], "two strategies are called 'auto'"),
        (["loose.toml"], "surrogate stands above them"),
        (["absent.toml"], "cannot read"),
    ],
)
def test_bad_spellings_are_explained(spellings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "loose.toml").write_text('surrogate = "gp"')
    with pytest.raises(InputError, match=message):
        read_strategies(spellings)
