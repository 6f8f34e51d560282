"""The built-in searches, and the bases of one's own."""

from mfbo_ray.proposal.region import Box, Region, Regions
from mfbo_ray.proposal.search import Search

__all__ = ["Box", "Region", "Regions", "Search"]
