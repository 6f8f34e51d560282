"""Optimization under uncertainty (the review's section 7.3). docs/uncertainty.md describes the method."""
