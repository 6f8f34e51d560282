"""A campaign's folder, and the journal in it."""
