"""The report in a real browser, which is offline."""

import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest
import scipy.stats
from sampled import sampled
from support import LEVELS, bowl, cube, square

from mfbo_ray import (
    Categorical,
    Estimate,
    Fidelity,
    FidelityRange,
    InputError,
    Integer,
    Limit,
    Optimizer,
    Problem,
    Real,
)
from mfbo_ray.problem.result import Figure
from mfbo_ray.report.page import write_report
from mfbo_ray.storage import folder
from mfbo_ray.storage.settings import Settings

MARKUP = "</script><img src=x onerror=alert(1)>{{7*7}}"
FORMULA = r"_$\bad{$ 翼 <b>"


@pytest.fixture
def visit(browser):
    """Opens a report. It must ask for nothing else, raise no error and show every picture."""
    page, trouble = browser.new_page(offline=True), []
    for kind in ("pageerror", "dialog", "console"):
        page.on(kind, lambda event: trouble.append(event))
    page.on("request", lambda asked: asked.is_navigation_request() or trouble.append(asked.url))

    def go(file):
        page.goto(file.as_uri())
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 100)")
        assert page.evaluate("[...document.links].every((link) => document.querySelector(link.hash))")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        return page

    yield go
    page.close()
    assert not trouble


def column(page, place):
    return page.locator(f"#table td:nth-child({place + 1})").all_text_contents()


def drawn_text(page, section):
    source = page.locator(f"#{section} img").first.get_attribute("src")
    return set(ElementTree.fromstring(base64.b64decode(source.partition(",")[2])).itertext())


def test_it_leads_with_the_answer_and_users_text_stays_text(tmp_path, visit, recwarn):
    def evaluate(x, fidelity):
        if x[MARKUP] > 0.85:
            raise RuntimeError(f"{MARKUP} at {x[MARKUP]}\0\ud800")
        value = (x[MARKUP] - 0.3) ** 2 + 0.1 * (x[FORMULA] == "$a$") + (fidelity == MARKUP)
        return {FORMULA + "!": value, "<i>": x[MARKUP]}

    problem = Problem(
        {MARKUP: Real(0, 1), FORMULA: Categorical(["$a$", "<u>"])},
        [Fidelity(MARKUP, cost=0.1), Fidelity(FORMULA, cost=1)],
        evaluate,
        objectives={FORMULA + "!": "min"},
        constraints={"<i>": Limit(min=0.4)},
        name="</title>" + MARKUP,
    )
    result = sampled(tmp_path / "<u>", problem, 30)
    page = visit(write_report(result.directory))
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]
    assert page.locator("h1").text_content() == problem.name and page.title().startswith(problem.name)
    assert page.locator("section").evaluate_all("(all) => all.map((section) => section.id)") == [
        *("answer", "progress", "workers", "parallel", "constraints", "contour", "limits", "fidelities"),
        *("slices", "importance", "validation", "failures", "trials"),
    ]
    best, cost, state = page.locator(".card").all_inner_texts()
    assert f"{result.best.value:.6g}" in best and f"Trial {result.best.id}," in best
    assert "16.5 of 31" in cost and "The budget is spent" in state
    assert page.locator("img").count() == 15 and not page.locator(".lack, u, img[src=x]").count()
    span = max(trial.finished for trial in result.trials) - result.trials[0].started
    assert f"Utilization {1650 / 2 / span:.0%}" in page.locator("#workers").inner_text()
    assert FORMULA in drawn_text(page, "workers") & drawn_text(page, "importance")
    assert {"$a$", "<u>"} <= drawn_text(page, "slices")
    failed = [trial for trial in result.trials if trial.status == "failed"]
    assert page.locator("#failures td").first.inner_text() == str(len(failed)) and len(failed) > 1
    assert "onerror=alert" in page.locator("#failures summary").inner_text()
    assert {MARKUP, FORMULA} <= set(page.locator("#table th").all_text_contents()) & set(column(page, 2))


def test_a_click_on_a_mark_or_a_row_opens_the_trial_and_a_menu_changes_the_contour(tmp_path, visit):
    def evaluate(x, fidelity):
        if x["x0"] > 0.9:
            raise RuntimeError(f"Diverged\n{MARKUP}")
        return {"value": x["x0"] + 2 * x["x1"] + 3 * x["x2"], "stress": 1 - x["x2"]}

    result = sampled(tmp_path, Problem(cube(4), LEVELS, evaluate, constraints={"stress": Limit(max=0.5)}), 30)
    page, best = visit(write_report(result)), result.best
    image = page.locator("#constraints img")
    # The star is found in the drawing itself, whose units are three quarters of a pixel.
    drawing = base64.b64decode(image.get_attribute("src").partition(",")[2]).decode()
    x, y = map(float, re.search(r'<use [^>]* x="(\S+)" y="(\S+)" style="fill: #1f2933', drawing).groups())
    image.click(position={"x": x / 0.75, "y": y / 0.75})
    assert page.locator("#details h2").inner_text() == f"Trial {best.id} at high: done"
    assert f"stress (at most 0.5)\t{best.outputs['stress']:.6g}" in page.locator("#details").inner_text()
    page.keyboard.press("Escape")
    page.select_option("#status", "failed")
    page.locator("#table td").first.click()
    assert page.locator("#details pre").inner_text() == f"Diverged\n{MARKUP}"
    page.get_by_role("button", name="Close").click()
    shown = page.locator("#contour img:visible")
    assert shown.get_attribute("alt") == "Contour over x2 and x1"
    page.select_option("#across", label="x0")
    assert shown.get_attribute("alt") == "Contour over x1 and x0"


@pytest.mark.slow
def test_twenty_thousand_trials_sort_filter_and_page(tmp_path, visit):
    def evaluate(x, fidelity):
        if x["a"] > 0.99:
            raise RuntimeError("Diverged")
        return {"value": 100 * bowl(x, fidelity) - 20}

    result = sampled(tmp_path, square(evaluate), 20_000, workers=64)
    file = write_report(result)
    page = visit(file)
    assert file.stat().st_size < 4e6 and page.evaluate("document.querySelectorAll('*').length") < 1000
    assert page.locator("#shown").inner_text() == "1–25 of 20,000" and not page.locator(".lack").count()
    values = sorted(trial.value for trial in result.trials if trial.status == "done")
    heading = page.get_by_role("button", name="value", exact=True)
    heading.click()
    assert list(map(float, column(page, 3))) == pytest.approx(values[:25], rel=1e-5)
    assert page.locator("#table .marked td").first.inner_text() == str(result.best.id)
    heading.click()
    page.get_by_role("button", name="Next").click()
    assert list(map(float, column(page, 3))) == pytest.approx(values[::-1][25:50], rel=1e-5)
    page.select_option("#fidelity", "low")
    page.fill("#search", "diverged")
    failed = [trial.id for trial in result.trials if (trial.status, trial.fidelity) == ("failed", "low")]
    assert list(map(int, column(page, 0))) == failed[:25]
    assert page.locator("#shown").inner_text().endswith(f"of {len(failed)}")


def test_a_campaign_that_has_only_begun_says_what_it_lacks(tmp_path, visit):
    sampled(tmp_path, square(), 0, stop_reason=None)
    with folder.claimed(tmp_path):
        page = visit(write_report(tmp_path))
    assert page.locator(".big").all_inner_texts() == ["None yet", "0 of 1", "Running"]
    assert page.locator("#shown").inner_text() == "No trials"
    assert "needs three finished trials" in page.locator("#slices .lack").inner_text()
    assert visit(write_report(tmp_path)).locator(".big").last.inner_text() == "Not running"
    sampled(tmp_path, square(), 0, stop_reason=folder.WAITING)
    assert visit(write_report(tmp_path)).locator(".big").last.inner_text() == "Waiting"


def test_a_result_without_a_folder_or_a_feasible_design(tmp_path, visit):
    optimizer = Optimizer(
        Problem({"a": Real(0, 1), "n": Integer(1, 2)}, constraints={"stress": Limit(max=1)}), 5
    )
    for a in (0.5, 0.25):
        optimizer.add({"a": a, "n": 2}, "target", {"value": 1, "stress": 1 + a, "price": 4 * a})
    with pytest.raises(InputError, match="Give a path"):
        write_report(optimizer.result())
    with pytest.raises(InputError, match="in a folder that exists"):
        write_report(optimizer.result(), tmp_path / "absent/report.html")
    with pytest.raises(InputError, match="holds no campaign"):
        write_report(tmp_path)
    page = visit(write_report(optimizer.result(), tmp_path / "r.html"))
    assert page.locator("#further td").all_inner_texts() == ["price", "1"]
    assert page.locator(".track i").evaluate_all("(all) => all.map((i) => i.style.left)") == ["25%", "100%"]
    answer = page.locator("#answer").inner_text()
    assert "None is feasible" in answer and "Trial 1 comes nearest" in answer and "off by 0.25" in answer


def test_after_an_edit_old_results_may_lie_outside_the_bounds_or_lack_an_output(tmp_path, visit):
    problem = square(lambda x, f: {"value": bowl(x, f)})
    old = sampled(tmp_path, problem, 12).trials
    variables = {"a": Real(0.5, 1), "b": Real(0, 1), "c": Real(0, 1, default=0)}
    edited = replace(problem, variables=variables, constraints={"heat": Limit(max=1)})
    folder.begin(tmp_path, edited, Settings(budget=20), [])
    page = visit(write_report(tmp_path))
    assert column(page, 1) == ["done" if trial.x["a"] >= 0.5 else "out of bounds" for trial in old]
    assert "The limit on heat is new" in page.locator("#changes").inner_text()
    assert "has given the output of every limit" in page.locator("#parallel .lack").inner_text()
    assert "limits without a model here: 1" in drawn_text(page, "contour")


def test_a_front_whose_cheap_fidelity_lacks_an_objective(tmp_path, visit):
    def evaluate(x, fidelity):
        return {"mass": x["a"]} | ({"lift": x["a"] - x["b"]} if fidelity == "high" else {})

    result = sampled(tmp_path, square(evaluate, objectives={"mass": "min", "lift": "max"}), 20)
    page = visit(write_report(result))
    assert page.locator(".big").first.inner_text() == f"{len(result.pareto)} designs"
    assert page.locator("#table .marked").count() == len(result.pareto)
    assert "hypervolume" in drawn_text(page, "progress") and "lift (max)" in drawn_text(page, "front")
    assert "'low' gives no lift" in page.locator("#fidelities-2").inner_text()
    assert "lift" in drawn_text(page, "slices-2")


def test_under_uncertainty_the_answer_is_the_estimate(tmp_path, visit):
    problem = Problem(
        {"a": Real(0, 1)},
        FidelityRange({"cells": Integer(8, 64)}, {"cells": 64}, lambda setting: setting["cells"] / 64),
        lambda x, f: {"value": x["a"] * x["load"] + 1 / f["cells"], "stress": x["load"]},
        uncertain={"load": scipy.stats.norm(10, 2)},
        constraints={"stress": Limit(max=14, probability=0.95)},
    )
    estimate = Estimate(
        {"a": 0.125}, 1.25, 1.2, 1.3, "mean", {"stress": Figure("probability", 0.977, 0.97, 0.98)}
    )
    page = visit(write_report(sampled(tmp_path, problem, 16, estimate=estimate)))
    answer = page.locator("#answer").inner_text()
    assert all(text in answer for text in ("1.25", "1.2 to 1.3", "0.125", "0.977", "with probability 0.95"))
    assert "load" in drawn_text(page, "importance") and not page.locator(".lack").count()
