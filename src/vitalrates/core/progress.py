"""News from inside a long search. It goes to the logger `vitalrates.search`, at the level INFO."""

import logging

import jax
import numpy as np
from jax import Array

_log = logging.getLogger("vitalrates.search")


def _show(log_likelihood: Array) -> None:
    if np.isfinite(log_likelihood):
        _log.info("Searching: the log likelihood is %.3f.", log_likelihood)


def note_step(log_likelihood: Array) -> None:
    """Under `jit`, and only if the logger is on by then.

    A program with a callback can be neither kept on disk nor exported, so this is for slow steps.
    """
    if _log.isEnabledFor(logging.INFO):
        _log.info("Compiling the search.")
        jax.debug.callback(_show, log_likelihood)
