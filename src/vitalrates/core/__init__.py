"""The model protocol, parameters, data, statuses and errors."""
