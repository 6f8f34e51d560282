"""The report: one HTML file that needs no network, and in which users' text is always escaped."""

import base64
import hashlib
import io
import json
import os
import time
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from markupsafe import Markup
from matplotlib.figure import Figure

from mfbo_ray.analysis.cross_validation import (
    MODEL_ERRORS,
    MOST_OUTPUTS,
    OutputReport,
    cross_validate,
    diagnostics_of,
)
from mfbo_ray.analysis.fitted import Fitted
from mfbo_ray.analysis.relevance import foremost, leading, roles_of
from mfbo_ray.analysis.sensitivity import importance_of
from mfbo_ray.optimizer.strategy import Strategy
from mfbo_ray.problem.errors import InputError, listed
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.formatting import (
    bounds,
    cautions,
    cells_of,
    formulas_of,
    noise_remark,
    number,
    printable,
)
from mfbo_ray.problem.result import STOP_REASONS, Result
from mfbo_ray.problem.trial_table import label_titles
from mfbo_ray.problem.variables import to_unit
from mfbo_ray.report import model_plots, output_plots, plots, trial_tables
from mfbo_ray.report.style import fidelity_colours
from mfbo_ray.report.timeline import Timeline, duration, without_pauses
from mfbo_ray.storage import folder
from mfbo_ray.storage.campaign_state import Campaign
from mfbo_ray.storage.journal import JOURNAL
from mfbo_ray.tracking.launcher import REPORT

# The browser sets the text, so that it has the glyphs of every script.
_DRAWING = {"svg.fonttype": "none", "font.size": 10}


@dataclass(frozen=True)
class Picture:
    """A plot as a data URI of `width` pixels, or the reason that there is none."""

    source: str = ""
    width: int = 0
    lack: str = ""


@dataclass
class ModelPart:
    """What the page shows of one output's model."""

    output: str
    report: OutputReport
    lack: str = ""
    seen: int = 0
    shares: dict[str, float] = field(default_factory=dict)
    pictures: dict[str, Picture] = field(default_factory=dict)


def write_report(
    source: str | os.PathLike[str] | Result, path: str | os.PathLike[str] | None = None, surrogate: Any = None
) -> Path:
    """Write a campaign's report as one HTML file, and return its path.

    Args:
        source: The campaign's folder, or a `Result`.
        path: The file to write. The default is report.html in the campaign's folder, so a `Result` without a
            folder needs one.
        surrogate: The model to show, as in `Strategy`. The default is the campaign's own.
    """
    directory = source.directory if isinstance(source, Result) else source
    if path is None and directory is None:
        raise InputError(
            "this result has no folder to write its report in. Give a path, such as 'report.html'."
        )
    file = Path(path) if path is not None else Path(str(directory), REPORT)
    if (file.exists() and not file.is_file()) or not file.parent.is_dir():
        raise InputError(f"cannot write {file}: name a file, in a folder that exists.")
    folder.protect_records(file)
    if surrogate is not None:
        Strategy(surrogate=surrogate)
    if directory is not None:
        page = _of_folder(Path(directory), surrogate)
    else:
        assert isinstance(source, Result)
        page = render(source, source, {}, source.stop_reason is None, surrogate)
    # Whoever has the old one open, or attaches it to MLflow, never sees half of the new one.
    staged = file.with_name(f".report-{uuid.uuid4().hex}")
    try:
        staged.write_text(page, encoding="utf-8")
        staged.replace(file)
    except OSError as error:
        raise InputError(
            f"cannot write {file}: {error.strerror}. Choose another path with --output."
        ) from None
    finally:
        staged.unlink(missing_ok=True)
    return file


def _of_folder(directory: Path, surrogate: Any) -> str:
    running = folder.is_running(directory)
    campaign = Campaign(directory)
    events = campaign.refresh() if (directory / JOURNAL).is_file() else []
    if not campaign.sessions:
        raise InputError(f"{directory} holds no campaign. Check the path.")
    result, running = campaign.result(), running and campaign.stop_reason is None
    parts = [entry["parts"] for entry in events if entry["event"] == "coordinator"]
    strategy = campaign.settings["strategy"] | (parts[-1] if parts else {})
    settings = campaign.settings | {"strategy": strategy, "sessions": campaign.sessions}
    return render(result, without_pauses(result, events, running), settings, running, surrogate)


def render(result: Result, timed: Result, settings: dict[str, Any], running: bool, surrogate: Any) -> str:
    """Render the report as HTML.

    `timed` is the result with its trials on the clock that the plots show.
    """
    problem, workers = result.problem, settings.get("workers")
    chosen, stand_in = _surrogate(surrogate, settings.get("strategy", {}))
    roles = roles_of(result)
    with matplotlib.style.context(["default", _DRAWING]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        pictures = {
            "cost": _picture(plots.plot_progress, timed, "cost"),
            "time": _picture(plots.plot_progress, timed, "time"),
            "timeline": _picture(plots.plot_timeline, timed, workers),
            "constraints": _picture(plots.plot_constraints, result),
            "front": _picture(plots.plot_front, result),
        }
        matches = {name: _picture(plots.plot_match, result, name) for name in problem.matches}
        shown = foremost(roles, MOST_OUTPUTS, leading(problem))
        models = [_model(result, chosen, name, roles[name]) for name in shown]
    script = (files(__package__) / "templates/report.js").read_text("utf-8")
    return (
        _environment()
        .get_template("report.html")
        .render(
            result=result,
            problem=problem,
            settings=settings,
            running=running,
            waiting=result.stop_reason == folder.WAITING,
            stopped=STOP_REASONS.get(result.stop_reason or "", result.stop_reason),
            timeline=Timeline.of(timed, workers),
            pictures=pictures,
            matches=matches,
            models=models,
            diagnostics=diagnostics_of(result, roles, {model.output: model.report for model in models}),
            stand_in=stand_in,
            colours=fidelity_colours(problem),
            spending=trial_tables.spending(result),
            failures=trial_tables.failures(result),
            table=trial_tables.trial_table(result),
            script=Markup(script),
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            written=time.strftime("%Y-%m-%d %H:%M %Z"),
        )
    )


def _surrogate(given: Any, strategy: dict[str, Any]) -> tuple[Any, bool]:
    """The model to show, and whether it stands in for a user's own, which the journal can only name."""
    if given is not None:
        return given, False
    try:
        return Strategy(surrogate=strategy.get("surrogate", "auto")).surrogate, False
    except InputError:
        return "auto", True


def _model(result: Result, surrogate: Any, output: str, role: str) -> ModelPart:
    part = ModelPart(output, OutputReport(role))
    try:
        fitted = Fitted(result, surrogate, output)
        part.seen, part.report = len(fitted.data), cross_validate(fitted, role)
        part.pictures["fidelities"] = _picture(plots.plot_fidelities, fitted)
        part.pictures["validation"] = _picture(plots.plot_cross_validation, fitted)
        part.shares = importance_of(fitted)
        part.pictures["importance"] = _picture(plots.plot_importance, part.shares)
        part.pictures["slices"] = _picture(model_plots.draw_slices, fitted, list(part.shares), True)
    except MODEL_ERRORS as error:
        part.lack = str(error)
    return part


def _picture(plot: Callable[..., Figure], *arguments: Any) -> Picture:
    image = io.BytesIO()
    try:
        figure = plot(*arguments)
        figure.savefig(image, format="svg", dpi=160, metadata={"Date": None})
    except MODEL_ERRORS as error:  # An axis fails on the same numbers.
        return Picture(lack=str(error))
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Picture(source, round(96 * figure.get_figwidth()))


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mfbo_ray.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: type(value)(printable(value)) if isinstance(value, str) else value,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals["most"] = {
        "slices": model_plots.SLICES,
        "bars": model_plots.BARS,
        "limits": output_plots.LIMITS,
        "objectives": output_plots.OBJECTIVES,
    }
    environment.globals["to_unit"] = lambda variable, value: to_unit(
        value, variable.low, variable.high, variable.log
    )
    environment.globals |= {"cells_of": cells_of, "formulas_of": formulas_of, "label_titles": label_titles}
    environment.filters |= {
        "number": number,
        "label": label,
        "listed": listed,
        "bounds": bounds,
        "cautions": cautions,
        "noise_remark": noise_remark,
        "duration": duration,
        "percent": model_plots.percent,
        "count": "{:,}".format,
        "short": "{:.3g}".format,
        "json": lambda value: json.dumps(value, ensure_ascii=False, default=str),
    }
    return environment
