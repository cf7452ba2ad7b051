"""The sizes past which data are refused. Readers need them without importing JAX."""

MOST_ANIMALS = 5_000_000  # that are followed one by one
MOST_OCCASIONS = 200
MOST_AGES = 1000
MOST_DAYS, MOST_NESTS = 400, 1_000_000
MOST_STAGES, MOST_SAMPLES = 30, 5000
