"""Fitting, sampling and comparison, for any model."""
