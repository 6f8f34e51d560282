"""Submitting, listing and cancelling jobs on Slurm, PBS and LSF."""

from collections.abc import Mapping

from mfbo_ray.runtime.batch.schedulers.base import Scheduler
from mfbo_ray.runtime.batch.schedulers.lsf import Lsf
from mfbo_ray.runtime.batch.schedulers.pbs import Pbs
from mfbo_ray.runtime.batch.schedulers.slurm import Slurm


def scheduler_named(name: str, environment: Mapping[str, str]) -> Scheduler:
    return next(kind for kind in (Slurm, Pbs, Lsf) if kind.name == name)(environment)
