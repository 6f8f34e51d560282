"""The built-in fidelity rules."""

from mfbo_ray.proposal.parts import FidelityRule

__all__ = ["FidelityRule"]
