"""Ranking models, and selecting among their terms."""
