"""Measurements behind docs/results.md and docs/performance.md. `python -m benchmarks --help` lists them."""
