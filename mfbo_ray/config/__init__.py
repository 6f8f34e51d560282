"""Where problems, strategies and earlier data come from: TOML files, modules and entry points."""
