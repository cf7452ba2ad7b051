"""Fits, posteriors, their tables and figures, and their stored formats."""
