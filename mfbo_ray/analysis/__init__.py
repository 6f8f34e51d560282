"""Cross-validation and sensitivity analysis of a campaign's results."""
