"""The built-in surrogates, with one file for each published model."""
