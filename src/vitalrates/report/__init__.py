"""A result with all that was asked of it, and the page that reports it."""
