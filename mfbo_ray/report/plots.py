"""The report's plots. Each takes a `Result` and returns a Matplotlib `Figure`.

One that the result cannot support yet raises `InputError`, which says what it lacks.
"""

from mfbo_ray.report.comparison import plot_comparison
from mfbo_ray.report.feasibility_plots import plot_contour, plot_limit_slices
from mfbo_ray.report.match_plot import plot_match
from mfbo_ray.report.model_plots import plot_cross_validation, plot_fidelities, plot_importance, plot_slices
from mfbo_ray.report.output_plots import plot_constraints, plot_front
from mfbo_ray.report.parallel_plot import plot_parallel_coordinates
from mfbo_ray.report.run_plots import plot_progress, plot_timeline

__all__ = [
    "plot_comparison",
    "plot_constraints",
    "plot_contour",
    "plot_cross_validation",
    "plot_fidelities",
    "plot_front",
    "plot_importance",
    "plot_limit_slices",
    "plot_match",
    "plot_parallel_coordinates",
    "plot_progress",
    "plot_slices",
    "plot_timeline",
]
