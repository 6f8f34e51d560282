"""A campaign reads its journal once, and makes only the trials that are asked for."""

from dataclasses import replace

import cloudpickle
import pandas
import pytest
from support import bowl, events, journaled, square

from mfbo_ray import CampaignError, Fidelity, Real, Strategy, Trial, load
from mfbo_ray.config import data_sources
from mfbo_ray.optimizer.results import corrected, discarded
from mfbo_ray.runtime import finished, progress
from mfbo_ray.runtime.progress_figures import headline
from mfbo_ray.runtime.resumable_optimizer import ResumableOptimizer
from mfbo_ray.storage import folder, journal
from mfbo_ray.storage.campaign_state import Campaign, end_event, trial_event
from mfbo_ray.storage.settings import Settings
from mfbo_ray.storage.tally import Tally
from mfbo_ray.storage.trial_index import trial_from

SETTINGS = Settings(budget=1000, first=[{"a": 0.0, "b": 0.5}])


def written(directory, problem, count=60):
    """A campaign whose trials end three starts late, at another cost. Some fail or are cancelled."""
    started, states = [], []
    for number in range(count):
        level = "high" if number % 7 == 0 else "low"
        x, origin = {"a": number / count, "b": 0.5}, "search" if number else "first"
        states.append(Trial(id=number, x=x, fidelity=level, cost=0.3, origin=origin))
        started.append(states[-1])
        if number >= 3:
            old = started.pop(0)
            status = {4: "failed", 5: "cancelled"}.get(old.id % 11, "done")
            outputs = {"value": bowl(old.x, old.fidelity), "mass": -old.x["a"]} if status == "done" else {}
            states.append(replace(old, status=status, value=outputs.get("value"), outputs=outputs, cost=0.1))
    campaign = folder.begin(directory, problem, Settings(budget=1000), [])
    with campaign.writer() as writer:
        writer.append(map(trial_event, states))
    return Campaign.open(directory), states


@pytest.fixture
def decoded(monkeypatch):
    lines, decode = [], journal._decode_line
    monkeypatch.setattr(journal, "_decode_line", lambda line: lines.append(line) or decode(line))
    return lines


def test_what_the_driver_does_before_a_session_reads_each_line_once(tmp_path, decoded):
    with written(tmp_path, problem := square())[0].writer() as writer:
        writer.append([end_event("max_trials")])
    decoded.clear()
    earlier = folder.existing(tmp_path)
    assert finished.reason_to_stop(earlier, problem, SETTINGS) is None
    with folder.claimed(tmp_path, problem, earlier):
        folder.end(folder.begin(tmp_path, problem, SETTINGS, [], earlier=earlier), "error")
    assert len(decoded) < len(events(tmp_path)) + 10
    assert earlier.result() == load(tmp_path) and earlier.tally().count("running") == 0


@pytest.mark.parametrize("search", ["global", "turbo"])
def test_an_optimizer_is_restored_as_if_it_had_recorded_every_state(tmp_path, search):
    campaign, states = written(tmp_path, problem := square(fidelities=[Fidelity("low"), Fidelity("high")]))
    restored, whole = (ResumableOptimizer(problem, Strategy(search=search), SETTINGS) for _ in range(2))
    restored.restore(campaign)
    for state in states:
        whole.record(state)
    assert (restored._states == states) == (search == "turbo")
    for _ in range(2):
        for name in ("trials", "finished", "pending", "chosen", "cheap_streak", "left", "cheap_spent"):
            assert getattr(restored._history, name) == getattr(whole._history, name)
        assert restored.discard(8) == whole.discard(8)


@pytest.mark.parametrize("objectives", [{"value": "min"}, {"value": "min", "mass": "min"}])
def test_progress_shows_the_figures_of_the_whole_result_and_reads_only_what_is_new(
    tmp_path, objectives, decoded, capsys, monkeypatch
):
    monkeypatch.setattr(progress, "_BLOCK", 4)
    campaign, _ = written(tmp_path, problem := square(objectives=objectives))
    display = progress.Progress(None)
    for change in (None, discarded, lambda trial: corrected(problem, trial, {"value": 99})):
        if change:
            with campaign.writer() as writer:
                writer.append([trial_event(change(load(tmp_path).best), revised=True)])
            campaign.refresh()
        display._next = 0
        display.running(campaign)
        figures = " | ".join(f"{name} {text}" for name, text in headline(load(tmp_path), None).items())
        assert figures in capsys.readouterr().err and campaign.tally() == Tally.of(load(tmp_path))
    decoded.clear()
    assert display._leaders.result(campaign).best is not None and not decoded


def test_a_pickled_campaign_holds_no_trials_and_goes_on_from_where_it_had_read(tmp_path, decoded):
    campaign, _ = written(tmp_path, square(derived={"twice": "2 * value"}, known=["a + b < 9"]))
    size = len(cloudpickle.dumps(campaign))
    campaign.result()
    packed = cloudpickle.dumps(campaign)
    assert len(packed) < size + 100
    folder.end(campaign, "error")
    decoded.clear()
    (twin := cloudpickle.loads(packed)).catch_up()
    assert len(decoded) == 4 and twin.result() == load(tmp_path)


def test_a_journal_that_is_replaced_is_read_anew_and_never_misread(tmp_path):
    earlier, _ = written(tmp_path, square())
    (tmp_path / "journal.jsonl").unlink()
    result = journaled(tmp_path, square(), budget=1)
    with pytest.raises(CampaignError, match="was replaced or damaged while in use"):
        earlier.result()
    with earlier.writer() as writer:
        writer.append([journal.event("note", text="on")])
    assert folder.existing(tmp_path, earlier).result() == result


@pytest.mark.parametrize("kind", ["file", "frame"])
def test_a_large_table_is_read_again_only_if_it_or_the_problem_has_changed(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(data_sources, "_LARGE_BYTES", 1)
    monkeypatch.setattr(data_sources, "_LARGE_ROWS", 1)

    def session(values, problem=None):
        """The rows that it reads, and the trials that the campaign then has."""
        frame = pandas.DataFrame({"a": values, "b": 0.5, "fidelity": "low", "value": 1})
        frame.to_csv(file := tmp_path / "old.csv", index=False)
        data, problem, settings = file if kind == "file" else frame, problem or square(), Settings(budget=9)
        rows = data_sources.read_new_data(data, problem, settings, folder.existing(tmp_path))
        return len(rows), len(folder.begin(tmp_path, problem, settings, rows).trials)

    assert session([0.1, 0.2]) == (2, 2)
    lines = (path := tmp_path / "journal.jsonl").read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:-2]))  # A kill has cut the import short.
    assert [session([0.1, 0.2]) for _ in range(2)] == [(2, 2), (0, 2)]
    assert session([0.1, 0.2, 0.3]) == (3, 3)
    assert session([0.1, 0.2, 0.3], replace(square(), variables={"a": Real(0, 2), "b": Real(0, 1)})) == (3, 3)


def test_huge_integers_and_undecodable_names_come_back_as_they_were(tmp_path):
    trial = Trial(id=0, x={"a": 2**80 + 1, "b": 5e-324}, fidelity="low", status="failed", error="no \udc80é")
    with folder.begin(tmp_path, square(), Settings(budget=9), []).writer() as writer:
        writer.append(map(trial_event, trials := [trial, replace(trial, id=1, error="é")]))
    assert load(tmp_path).trials == trials == list(map(trial_from, events(tmp_path, "trial")))
