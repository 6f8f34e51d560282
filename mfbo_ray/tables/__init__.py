"""Reading and writing tables of trials: CSV, TSV, JSON lines and Excel."""
