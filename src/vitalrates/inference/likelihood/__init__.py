"""Maximum likelihood: one solver, and what is made of its results."""
