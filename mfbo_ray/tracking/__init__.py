"""Copying a journal into MLflow, and reading it back."""
