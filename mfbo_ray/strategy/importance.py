"""The released import path of `importance`."""

from mfbo_ray.analysis.sensitivity import importance

__all__ = ["importance"]
