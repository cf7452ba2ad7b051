"""Stage durations from destructive samples (Pham 2016; Schuh and Tweedie 1980)."""
