"""What `submit` accepts. Its jobs run on a real Slurm in tests/cluster."""

import pytest
from support import LEVELS, square

from mfbo_ray import Fidelity, FidelityRange, InputError, Integer, compare, optimize
from mfbo_ray.storage.problem_schema import problem_from, problem_schema


@pytest.mark.parametrize(
    ("submit", "settings", "message"),
    [
        ("slurm", {}, "submit must be a dict"),
        ({}, {}, "scheduler is missing. Choose from: slurm, pbs, lsf"),
        ({"scheduler": "slrum"}, {}, "Did you mean 'slurm'"),
        ({"scheduler": "slurm", "node": 2}, {}, "Did you mean 'nodes'"),
        ({"scheduler": "slurm", "nodes": 4}, {"cpus": 6}, "cpus is 6 .* multiple of 4"),
        ({"scheduler": "slurm"}, {"gpus": 0.5}, "gpus is 0.5"),
        ({"scheduler": "pbs", "account": 1234}, {}, "account must be a name in quotes"),
        ({"scheduler": "lsf", "setup": "module load cfd"}, {}, "setup must be a list"),
        ({"scheduler": "slurm", "options": ["--array=1-4"]}, {}, "cannot be followed"),
        ({"scheduler": "slurm", "options": ["-C epyc"]}, {}, "words one by one"),
    ],
)
def test_a_job_without_meaning_is_refused(submit, settings, message):
    with pytest.raises(InputError, match=message):
        Fidelity("high", submit=submit, **settings)


def test_a_job_is_charged_for_all_its_nodes_and_the_journal_keeps_it():
    submit = {"Scheduler": "Slurm", "nodes": 4}
    knobs = FidelityRange({"n": Integer(1, 3)}, {"n": 3}, lambda setting: setting["n"], submit=submit)
    for fidelities in ([Fidelity("high", submit=submit)], knobs):
        target = problem_from(problem_schema(square(fidelities=fidelities))).target
        assert (target.cores, target.submit) == (4, {"scheduler": "slurm", "nodes": 4})


def test_jobs_are_refused_where_none_can_be_submitted(tmp_path, monkeypatch):
    problem = square(fidelities=[LEVELS[0], Fidelity("high", 1, submit={"scheduler": "lsf"})])
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="bsub is not found"):
        optimize(problem, 3, directory=tmp_path / "run")
    with pytest.raises(InputError, match="submits no batch jobs"):
        compare(problem, ["auto"], budget=3, directory=tmp_path / "run")
    assert not (tmp_path / "run").exists()
