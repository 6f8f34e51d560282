"""Trials that run as batch jobs of their own."""
