"""Running several strategies over seeds, each campaign as one Ray task."""
