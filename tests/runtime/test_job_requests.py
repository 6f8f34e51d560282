"""What each scheduler is asked for, as its stand-in reads the command line."""

import os

import pytest
from schedulers import Jobs, Site

WHOLE = {"cpus": 8, "gpus": 4, "memory": 3 * 2**30, "timeout": 3600}


@pytest.fixture
def request_of(tmp_path, monkeypatch):
    def submitted(scheduler, options=()):
        site = Site(tmp_path, scheduler)
        monkeypatch.setenv("PATH", f"{site.programs}:{os.environ['PATH']}")
        submit = {"scheduler": scheduler, "nodes": 2, "queue": "cfd", "account": "wing", "options": options}
        jobs = Jobs(tmp_path, submit)
        jobs.start(0, "echo 1", **WHOLE)
        assert site.jobs, jobs.update().fatal
        return site.jobs[0]["request"]

    return submitted


@pytest.mark.parametrize(
    ("scheduler", "options", "expected"),
    [
        ("slurm", [], {"--nodes": "2", "--ntasks-per-node": "4", "--gres": "gpu:2", "--mem": "1536M"}),
        ("slurm", [], {"--time": "65", "--partition": "cfd", "--account": "wing", "--export": "ALL"}),
        ("slurm", ["--gres=gpu:a100:2", "--time=9"], {"--gres": "gpu:a100:2", "--time": "9"}),
        ("slurm", ["--gres=scratch:9G"], {"--gres": "scratch:9G,gpu:2"}),
        ("slurm", ["--gpus-per-node=a100:2", "--mem-per-cpu=1G"], {"--gres": None, "--mem": None}),
        ("slurm", ["--gres-flags=enforce-binding"], {"--gres": "gpu:2"}),
        ("pbs", [], {"select": "2:ncpus=4:mpiprocs=4:mem=1536mb:ngpus=2", "place": "scatter:shared"}),
        ("pbs", [], {"walltime": "1:05:00", "-q": "cfd", "-A": "wing", "-r": "n"}),
        ("pbs", ["-l", "select=2:ngpus=2:gpu_type=a100"], {"select": "2:ngpus=2:gpu_type=a100"}),
        (
            "pbs",
            ["-l", "place=excl,select=2:gpu_type=a100", "-q", "big"],
            {"select": "2:gpu_type=a100:ngpus=2", "place": "excl", "-q": "big"},
        ),
        ("lsf", [], {"-n": "8", "-R": "span[ptile=4] rusage[mem=1536MB/host]", "-gpu": "num=2"}),
        ("lsf", [], {"-W": "1:05", "-q": "cfd", "-P": "wing"}),
        ("lsf", ["-gpu", "num=2:gmodel=A100", "-W", "9"], {"-gpu": "num=2:gmodel=A100", "-W": "9"}),
        ("lsf", ["-gpu", "gmodel=A100"], {"-gpu": "num=2:gmodel=A100"}),
        ("lsf", ["-R", "span[hosts=1]"], {"-R": "rusage[mem=1536MB/host] span[hosts=1]"}),
    ],
)
def test_a_job_asks_for_what_the_options_say_and_for_the_rest_of_its_fidelitys_needs(
    request_of, scheduler, options, expected
):
    request = request_of(scheduler, options)
    assert {key: request.get(key) for key in expected} == expected
