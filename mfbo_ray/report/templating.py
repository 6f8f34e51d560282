"""Rendering the templates of the report and the live page. Users' text is always escaped."""

import base64
import functools
import hashlib
import json
import shlex
import time
from collections import defaultdict
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from mfbo_ray.problem import formatting
from mfbo_ray.problem.errors import listed
from mfbo_ray.problem.fidelities import label
from mfbo_ray.problem.trial_table import label_titles
from mfbo_ray.problem.variables import to_unit
from mfbo_ray.report import style
from mfbo_ray.report.snapshot import Snapshot

#: The HTML of some parts of a page, by their names. page.html has a place for each.
Parts = dict[str, Markup]


def render(snapshot: Snapshot, *names: str, **context: Any) -> Parts:
    """Render each of these parts from the template of its name."""
    problem = snapshot.result.problem
    context |= {
        "result": snapshot.result,
        "problem": problem,
        "campaign": snapshot.campaign,
        "settings": snapshot.settings,
        "live": snapshot.live,
        "several": len(problem.objectives) > 1,
        "colours": style.fidelity_colours(problem),
    }
    return {name: Markup(_environment().get_template(f"{name}.html").render(context)) for name in names}


def whole_page(snapshot: Snapshot, parts: Mapping[str, Markup], data: Any = None) -> str:
    """The page with these parts, and with `data` for its script. It may ask no server but its own."""
    names = ["table.js", "details.js", "live.js" if snapshot.live else "report.js"]
    script = "".join((files(__package__) / "templates" / name).read_text("utf-8") for name in names)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    placed = defaultdict(Markup, parts)
    page = render(snapshot, "page", parts=placed, data=data, script=Markup(script), script_hash=digest)
    return page["page"]


def _date(seconds: float, form: str = "%Y-%m-%d %H:%M %Z") -> str:
    return time.strftime(form, time.localtime(seconds))


@functools.cache
def _environment() -> jinja2.Environment:
    printable = formatting.printable
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mfbo_ray.report"),
        autoescape=True,
        auto_reload=False,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: type(value)(printable(value)) if isinstance(value, str) else value,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals |= {
        "to_unit": lambda variable, value: to_unit(value, variable.low, variable.high, variable.log),
        "now": time.time,
        "cells_of": formatting.cells_of,
        "design_line": formatting.design_line,
        "formulas_of": formatting.formulas_of,
        "label_titles": label_titles,
    }
    environment.filters |= {
        "number": formatting.number,
        "label": label,
        "listed": listed,
        "bounds": formatting.bounds,
        "cautions": formatting.cautions,
        "noise_remark": formatting.noise_remark,
        "duration": formatting.duration,
        "rough_duration": formatting.rough_duration,
        "date": _date,
        "percent": style.percent,
        "count": "{:,}".format,
        "short": "{:.3g}".format,
        "quoted": lambda path: shlex.quote(str(path)),
        "json": lambda value: json.dumps(value, ensure_ascii=False, default=str),
    }
    return environment
