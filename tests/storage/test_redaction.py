"""Credentials stay out of what is stored and shown."""

import string
import subprocess
import sys
from urllib.parse import quote_plus

import pytest

from mfbo_ray import InputError, Trial
from mfbo_ray.storage.campaign_state import trial_event
from mfbo_ray.storage.redaction import redact, scrub
from mfbo_ray.storage.tracking_uri import choose_store

ODBC = "mssql+pyodbc:///?odbc_connect="
SERVER = "DRIVER={ODBC Driver 18};SERVER=tcp:db,1433;Database=runs"
RUN = "0123456789abcdef" * 2


@pytest.mark.parametrize(
    ("uri", "public"),
    [
        ("postgresql+psycopg2://ann:s3cret@db:5432/mlflow", "postgresql+psycopg2://db:5432/mlflow"),
        ("https://ann:p@ss/s3cret@host/path", "https://host/path"),
        ("https://s3cret@host", "https://host"),
        ("https://ann:%73%33cret@[::1]:5000", "https://[::1]:5000"),
        ("postgresql://db/mlflow?password=s3cret&sslmode=require", "postgresql://db/mlflow?sslmode=require"),
        ("postgresql://db/mlflow?%70assword=s3cret", "postgresql://db/mlflow"),
        ("postgresql://db/mlflow?user=ann@lab&password=p@s3cret", "postgresql://db/mlflow"),
        ("postgresql:///?dsn=host%3Ddb+password%3Ds3cret&host=/run/pg", "postgresql:///?host=/run/pg"),
        ("mysql://db/mlflow?unheard_of=s3cret&charset=utf8mb4", "mysql://db/mlflow?charset=utf8mb4"),
        ("mssql://db/runs?driver=ODBC+Driver+18%3BPWD%3Ds3cret", "mssql://db/runs"),
        ("mssql://db;PWD=s3cret", "mssql://db"),
        (ODBC + quote_plus(f"{SERVER};UID=ann;PWD=s3cret"), ODBC + quote_plus(SERVER)),
        (ODBC + quote_plus(f"pwd = {{a}}}};Server=s3cret}};{SERVER}"), ODBC + quote_plus(SERVER)),
        (f"{ODBC}{SERVER};PWD=p@s3cret", ODBC + quote_plus(SERVER)),
        ("https://host:5000?token=p@s3cret", "https://***"),  # The password may be either side of the @.
        ("https://host/#access_token=s3cret", "https://host/"),
        (
            f"http://host/?token=s3cret#/experiments/1/runs/{RUN}?a=b",
            f"http://host/#/experiments/1/runs/{RUN}",
        ),
        (f"postgresql://ann:s3cret@db/mlflow#{RUN}", f"postgresql://db/mlflow#{RUN}"),
        ("sqlite+pysqlcipher://:s3cret@/mlflow.db", "sqlite+pysqlcipher:///mlflow.db"),
        ("ann:s3cret@host:5000", "host:5000"),
    ],
)
def test_credentials_are_taken_out_of_uris_and_messages(uri, public):
    assert redact(uri) == redact(public) == public
    assert "s3cret" not in scrub(f"cannot reach {uri}/api as s3cret", uri)


@pytest.mark.parametrize(
    "uri",
    [
        "sqlite:////home/ann@lab/a;b#c/mlflow.db?timeout=30",
        "databricks://profile:prefix",
        "arn:aws:sagemaker:eu-west-1:1234:mlflow-tracking-server/wing",
        "https://hub/user/ann@lab/proxy/5000",
        "postgresql://one:5432,two:5433/mlflow?options=-csearch_path%3Dwing",
    ],
)
def test_what_says_where_the_store_is_stays(uri):
    assert redact(uri) == uri


@pytest.mark.parametrize("mark", string.punctuation + " é")
def test_a_password_may_hold_any_character_and_the_environment_gives_it_back(mark, monkeypatch):
    for password in (f"s3c{mark}ret", f"12{mark}34", f"{mark}s3cret{mark}"):
        for written in (password, quote_plus(password)):
            uri = f"mysql://ann:{written}@db:3306/mlflow?charset=utf8"
            assert redact(uri) == "mysql://db:3306/mlflow?charset=utf8"
            assert password not in scrub(f"refused {password}, or {quote_plus(password)}", uri)
            monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
            assert choose_store(None, redact(uri)) == uri


def test_a_uri_that_could_not_be_recorded_is_asked_for_and_no_other_store_is_used():
    with pytest.raises(InputError, match="Give it again"):
        choose_store(None, redact("postgresql://db:5432?password=p@ss"))


def test_a_trial_s_error_reaches_the_journal_without_the_store_s_password(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "http://alice:s3cret@host")
    error = "/home/alice/run.py: no answer from http://alice:s3cret@host/api"
    trial = Trial(id=0, x={}, fidelity="target", cost=1, status="failed", error=error)
    assert trial_event(trial)["error"] == "/home/alice/run.py: no answer from http://host/api"


def test_a_password_in_an_argument_leaves_the_command_line_and_is_used(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(
        "import os, sys, psutil, mfbo_ray.cli as cli\n"
        "cli.app = lambda **_: print(psutil.Process().cmdline(), os.environ, sys.argv, sep='\\n')\n"
        "cli.main()"
    )
    words = ["--tracking-uri=mysql://ann:s3cret@db/runs", "--data", "https://ann:s3cret@host"]
    done = subprocess.run([sys.executable, program, *words], capture_output=True, text=True)
    public, inherited, used = done.stdout.splitlines()
    assert "--tracking-uri=mysql://db/runs" in public and "s3cret" not in public + inherited
    assert used == str([str(program), *words])
