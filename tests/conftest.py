import logging
import os
import shutil
from pathlib import Path

import pytest

os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The matrices are small, and the other core has tests too.
for name in ("MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID", "RAY_ADDRESS"):
    os.environ.pop(name, None)


def package(item):
    """The package that a test mirrors: the first folder under tests/."""
    return item.path.relative_to(Path(__file__).parent).parts[0]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Side by side, tests that need Ray stay in one process, where they share one instance or take turns."""
    for item in items:
        if "shared_ray" in item.fixturenames or package(item) in ("runtime", "cli"):
            item.add_marker(pytest.mark.xdist_group("ray"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("xfoil") and not (shutil.which("xfoil") and shutil.which("Xvfb")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "needs: apt-get install xfoil xvfb xfonts-base"
        )


@pytest.fixture
def no_fallbacks(caplog, request):
    """A fallback would hide a fault from every test that does not ask for the log."""
    yield
    if "caplog" not in request.function.__code__.co_varnames:
        assert not [r.getMessage() for r in caplog.get_records("call") if r.levelno >= logging.WARNING]


@pytest.fixture(autouse=True)
def no_fallbacks_in_the_optimizer(request):
    if package(request.node) in ("analysis", "optimizer", "proposal", "robust", "strategy"):
        request.getfixturevalue("no_fallbacks")


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """A database to copy, since making one takes seconds."""
    from mlflow import MlflowClient

    path = tmp_path_factory.mktemp("store") / "empty.db"
    MlflowClient(f"sqlite:///{path}")
    return path


@pytest.fixture
def store(empty_store, tmp_path, monkeypatch):
    """The URI of a fresh store. Its artifacts go to the working folder, so that moves too."""
    monkeypatch.chdir(tmp_path)
    return f"sqlite:///{shutil.copy(empty_store, tmp_path / 'store.db')}"


@pytest.fixture(scope="session")
def shared_ray():
    """One Ray, on loopback, for every test in this process. Programs that tests start may join it too."""
    import ray

    from mfbo_ray.runtime.ray_backend import cluster

    with cluster.embedded(num_cpus=8, num_gpus=2, resources={"licence": 1}, object_store_memory=2**27):
        yield ray.get_runtime_context().gcs_address
