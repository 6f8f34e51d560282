"""Keeping the late imports of Ray and torch quiet in a notebook."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_widget_notes() -> Iterator[None]:
    """Imported in a notebook, Ray and torch ask for ipywidgets, for displays that we never show."""
    ray_notes = logging.getLogger("ray.widgets.util")
    disabled, ray_notes.disabled = ray_notes.disabled, True
    # Not catch_warnings, which would also undo the filters that the imports add.
    warnings.filterwarnings("ignore", "IProgress not found")
    ours = warnings.filters[0]
    try:
        yield
    finally:
        ray_notes.disabled = disabled
        if ours in warnings.filters:
            warnings.filters.remove(ours)  # type: ignore[attr-defined]
