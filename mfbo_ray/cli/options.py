"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Source = Annotated[
    str, Argument(metavar="PROBLEM", help="A campaign file, a built-in's name, or module:name.")
]
Folder = Annotated[Path, Argument(metavar="DIR", help="The campaign's folder.")]
Budget = Annotated[
    float | None, Option(help="What may be spent in all, in the units of cost. Default: the problem's.")
]
Workers = Annotated[int | None, Option(help="Trials at once. Default: what the resources hold.")]
Seed = Annotated[int | None, Option(help="Of every random choice. Default: 0.")]
Data = Annotated[
    str | None,
    Option(
        help="Earlier results: a CSV, TSV, xlsx or JSON lines file, - for standard input, or a campaign's "
        "folder or MLflow run. Default: the campaign file's data, if any."
    ),
]
DataFidelity = Annotated[
    str | None, Option(help="The fidelity of all the data, if its table has no column for that.")
]
AcceptChanges = Annotated[
    bool, Option("--accept-changes", help="The solver has changed, and the old results still hold.")
]
Address = Annotated[str | None, Option(help="A Ray cluster: 'auto' or HOST:PORT. Default: a private one.")]
TrackingUri = Annotated[
    str | None,
    Option(help="An MLflow store. Default: the campaign's, or MLFLOW_TRACKING_URI, or its folder."),
]
Experiment = Annotated[str | None, Option(help="The MLflow experiment. Default: the problem's name.")]
ChildRuns = Annotated[
    str | None,
    Option(help="all or important: which trials get an MLflow run of their own. Default: all."),
]
MaxTrials = Annotated[int | None, Option(help="The most trials in all.")]
MaxSeconds = Annotated[float | None, Option(help="Start no trial that would end later than this.")]
Grace = Annotated[float | None, Option(help="Seconds that running trials get after a stop. Default: 60.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Part = Annotated[str | None, Option(help="This part of the strategy, by name. Default: auto.")]
Goal = Annotated[
    str | None,
    Option(metavar="VALUE", help="Stop once the best design is this good. Also mass=2,drag=0.1, or none."),
]
Patience = Annotated[
    float | None, Option(help="Stop once trials of this much cost have gained nothing. inf turns it off.")
]
Sync = Annotated[bool, Option(help="Bring MLflow level now. Otherwise a later command does.")]
