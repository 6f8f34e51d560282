"""The released import path of `Fitted`."""

from mfbo_ray.analysis.fitted import Fitted

__all__ = ["Fitted"]
