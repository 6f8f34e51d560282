"""Taking the fingerprints of all that decides a solver's results: its files, its settings and its code."""
