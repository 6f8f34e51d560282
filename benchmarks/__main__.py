"""One command for each table in the docs."""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from typing import Annotated

import typer

from benchmarks import (
    busy,
    default,
    formulations,
    gradients,
    imports,
    large,
    live_page,
    million,
    mlflow_lag,
    peer_runs,
    regret,
    reproduction,
    shapes,
    speed,
    start,
    stopping,
    surrogates,
    uncertainty,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.command("speed")
def speed_table(
    peer: Annotated[
        list[str] | None, typer.Option(help="optuna, logei or gibbon. Default: the first two.")
    ] = None,
    observations: int = 1000,
    peer_cycles: int = 5,
) -> None:
    """Time to propose, beside the peers."""
    speed.speed(peer or ["optuna", "logei"], observations, peer_cycles)


@app.command()
def rate(workers: int = 8, trials: int = 3000, budget: float = 3000) -> None:
    """Trials a second on real Ray, beside plain Ray's tasks."""
    busy.rate(workers, trials, budget)


@app.command("ray")
def real_farm(
    workers: int = 32,
    seconds: float = 60,
    seeds: int = 5,
    cheap: Annotated[
        list[float] | None, typer.Option(help="A share of trials. Default: 0.1 and 0.9.")
    ] = None,
) -> None:
    """How busy real Ray workers stay."""
    busy.real(workers, seconds, seeds, cheap or [0.1, 0.9])


@app.command("farm")
def simulated_farm(
    workers: list[int] | None = None, seconds: float = 150, mostly_cheap: bool = False, tasks: int = 1500
) -> None:
    """How busy thousands of simulated workers stay."""
    busy.simulated(workers or [64, 256, 1024, 4096], seconds, mostly_cheap, tasks)


for table in [
    *default.TABLES,
    peer_runs.peers,
    *regret.TABLES,
    *large.TABLES,
    speed.gibbon,
    reproduction.reproduction,
    *shapes.TABLES,
    *formulations.TABLES,
    stopping.patience,
    gradients.adjoints,
    gradients.gradient_speed,
    uncertainty.uncertainty,
    imports.imports,
    million.million,
    start.start,
    start.neighbours,
    live_page.live_page,
    mlflow_lag.mlflow_lag,
    surrogates.surrogates,
    surrogates.choosing,
]:
    app.command()(table)

app()
