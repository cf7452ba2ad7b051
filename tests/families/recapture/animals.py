"""Populations followed one event at a time, in NumPy. Nothing here comes from the package.

Each function returns arrays with a first axis for the replicates, and true values by name.
"""

import numpy as np


def _happens(rng, chance, shape):
    return rng.random(shape) < chance


def _releases(released):
    return np.repeat(np.arange(len(released)), released)


def multistate(rng, count, released, occasions, survival, detection, moves):
    """A release is shared among the states in turn."""
    start, states = _releases(released), len(moves)
    first = np.concatenate([np.arange(n) % states for n in released])
    shape, seen = (count, len(start)), np.zeros((count, len(start), occasions), np.int8)
    here, is_alive = np.zeros(shape, int), np.zeros(shape, bool)
    for t in range(occasions):
        is_alive &= _happens(rng, np.broadcast_to(survival, states)[here], shape)
        here = (rng.random((*shape, 1)) > np.cumsum(moves, axis=1)[here][..., :-1]).sum(axis=-1)
        is_seen = is_alive & _happens(rng, np.broadcast_to(detection, states)[here], shape)
        here, is_alive = np.where(start == t, first, here), is_alive | (start == t)
        seen[..., t] = (is_seen | (start == t)) * (here + 1)
    return {"seen": seen}, {}


def open_population(rng, count, size, shares, survival, detection):
    arrival = rng.choice(len(shares), (count, size), p=np.divide(shares, np.sum(shares)))
    lifetime = rng.geometric(1 - survival, (count, size))
    since = np.arange(len(shares)) - arrival[..., None]
    is_present = (since >= 0) & (since < lifetime[..., None])
    return {"seen": is_present & _happens(rng, detection, since.shape)}, {}


def closed(rng, count, size, occasions, capture, recapture=None):
    """`capture` may have a value for each animal."""
    seen = np.zeros((count, size, occasions), bool)
    for t in range(occasions):
        chance = capture if recapture is None else np.where(seen.any(axis=-1), recapture, capture)
        seen[..., t] = _happens(rng, chance, (count, size))
    return {"seen": seen}, {"abundance": np.full(count, size)}


def known_fate(rng, count, released, occasions, survival):
    start = _releases(released)
    death = start + rng.geometric(1 - np.asarray(survival), (count, len(start))) - 1
    return {"dead": death[..., None] == np.arange(occasions)}, {}


def live_dead(rng, count, released, occasions, survival, detection, reporting, fidelity):
    start, t = _releases(released), np.arange(occasions)
    shape = count, len(start), 1
    death = start[:, None] + rng.geometric(1 - survival, shape) - 1
    leaving = start[:, None] + rng.geometric(1 - fidelity, shape) - 1
    is_here = (t > start[:, None]) & (t <= np.minimum(death, leaving))
    seen = (t == start[:, None]) | (is_here & _happens(rng, detection, is_here.shape))
    return {"seen": seen, "dead": (t == death) & _happens(rng, reporting, shape)}, {}


def robust(rng, count, arrivals, periods, survival, emigration, staying_away, capture):
    """Animals arrive inside, and live on whether or not they are caught."""
    start, parts, truths = _releases(arrivals), [], {}
    shape = count, len(start)
    is_alive, is_away = np.zeros(shape, bool), np.zeros(shape, bool)
    for k, occasions in enumerate(periods):
        is_away = _happens(rng, np.where(is_away, staying_away, emigration), shape) & (start != k)
        is_alive = (is_alive & _happens(rng, survival, shape)) | (start == k)
        is_inside = is_alive & ~is_away
        parts.append(is_inside[..., None] & _happens(rng, capture, (*shape, occasions)))
        truths[f"abundance[{k + 1}]"] = is_inside.sum(axis=1)
    return {"seen": np.concatenate(parts, axis=-1)}, truths
