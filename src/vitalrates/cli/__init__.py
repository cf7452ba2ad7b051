"""The `vitalrates` command. It is thin: the options come from the families."""
