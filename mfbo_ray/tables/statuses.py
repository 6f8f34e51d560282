"""The status words, under the path by which cells and columns import them."""

from mfbo_ray.problem.statuses import Reader, reader_for, status_of

__all__ = ["Reader", "reader_for", "status_of"]
