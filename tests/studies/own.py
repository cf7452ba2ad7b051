"""A study of a user's functions, which the tests import and the command runs."""

import jax
import numpy as np

import vitalrates as vr

SIZE = 16


def generate(key, mu):
    return mu + jax.random.normal(key, (SIZE,)), {"mean": mu}


def shrunken(data, share=0.8):
    return {"mean": (share * data.mean(), share / SIZE**0.5)}


def jittered(data, key):
    return {"mean": data.mean() + jax.random.normal(key)}


def fussy(data):
    if data[0] > data[1] + 2:
        raise ValueError("the first is too large")
    return {"mean": (np.median(data), 0.3)}


METHODS = {
    "plain": vr.method(shrunken, share=1.0),
    "shrunken": shrunken,
    "jittered": jittered,
    "fussy": vr.method(fussy, jit=False),
}
STUDY = {
    "model": generate,
    "grid": {"mu": [0.5, 2.0]},
    "methods": METHODS,
    "replicates": 2048,
    "chunk_size": 128,
}
