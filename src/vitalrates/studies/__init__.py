"""Simulation studies: many data sets, several methods, and how each performed."""
