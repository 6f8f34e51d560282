"""Credentials stay out of what is stored and shown."""

import pytest

from mfbo_ray.storage.redaction import redact, scrub


@pytest.mark.parametrize(
    ("uri", "public"),
    [
        ("postgresql+psycopg2://ann:s3cret@db:5432/mlflow", "postgresql+psycopg2://db:5432/mlflow"),
        ("https://ann:p@ss/s3cret@host/path", "https://host/path"),
        ("https://s3cret@host", "https://host"),
        ("postgresql://db/mlflow?password=s3cret&sslmode=require", "postgresql://db/mlflow?sslmode=require"),
        ("ann:s3cret@host:5000", "host:5000"),
        ("sqlite:////home/ann@lab/mlflow.db", "sqlite:////home/ann@lab/mlflow.db"),
    ],
)
def test_credentials_are_taken_out_of_uris_and_messages(uri, public):
    assert redact(uri) == public
    assert "s3cret" not in scrub(f"cannot reach {uri}/api" + " as s3cret" * ("s3cret" in uri), uri)
