import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from vitalrates_kernels import forward, viterbi

pytestmark = pytest.mark.usefixtures("x64")


def chain(sequences, occasions, states):
    rng, ones = np.random.default_rng(0), np.ones(states)
    moves = rng.dirichlet(ones, (sequences, occasions - 1, states))
    return rng.dirichlet(ones), moves, rng.uniform(size=(sequences, occasions, states))


def test_both_recursions_match_a_sum_over_every_path():
    initial, moves, emission = chain(5, 4, 3)
    paths, steps = np.array(list(itertools.product(range(3), repeat=4))), np.arange(4)
    joint = initial[paths[:, 0]] * moves[:, steps[:3], paths[:, :-1], paths[:, 1:]].prod(axis=2)
    joint *= emission[:, steps, paths].prod(axis=2)
    np.testing.assert_allclose(forward(initial, moves, emission), np.log(joint.sum(axis=1)))
    states, best = viterbi(initial, moves, emission)
    np.testing.assert_array_equal(states, paths[joint.argmax(axis=1)])
    np.testing.assert_allclose(best, np.log(joint.max(axis=1)))


def test_occasions_are_skipped_at_either_end():
    initial, moves, emission = chain(2, 6, 3)
    own = emission[:, 1:4].copy()
    own[:, 0] = 1
    found = forward(initial, moves, emission, where=np.isin(np.arange(6), [2, 3]))
    np.testing.assert_allclose(found, forward(initial, moves[:, 1:3], own))


def test_200_occasions_neither_underflow_nor_spoil_the_gradient():
    initial, moves, emission = chain(1, 200, 4)
    emission, logs = 1e-5 * emission[0], np.log(initial * 1e-5 * emission[0, 0])
    for move, observed in zip(moves[0], emission[1:], strict=True):
        logs = logsumexp(logs[:, None] + np.log(move * observed), axis=0)
    value, slope = jax.value_and_grad(lambda x: forward(initial, moves[0], x * emission))(1.0)
    assert value < -2000
    assert (value, slope) == pytest.approx((logsumexp(logs), 200), rel=1e-12)


def test_an_impossible_sequence_is_minus_infinity_and_wrong_shapes_are_named():
    assert forward([1.0, 0.0], np.eye(2), [[1, 0], [0, 1], [1, 1]]) == -np.inf
    with pytest.raises(ValueError, match=r"shapes must be .* \(2, 2, 2\) and \(5, 2\)"):
        forward([1.0, 0.0], np.ones((2, 2, 2)), np.ones((5, 2)))
