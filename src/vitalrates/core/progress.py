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
    """Under `jit`. JAX keeps no program with a callback on disk, so this is for slow steps."""
    _log.info("Compiling the search.")
    jax.debug.callback(_show, log_likelihood)
