"""Results as files: an offline HTML page, or a CSV table."""
