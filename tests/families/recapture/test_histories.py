"""The chance of every history over four occasions, against sums and independent simulations."""

import itertools
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vitalrates as vr
from tests.families.recapture import animals
from vitalrates.design.bind import bind
from vitalrates.recapture import Closed, KnownFate, LiveDead, Multistate, Popan, Pradel, Robust

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 40_000


def words(letters, length):
    return ["".join(word) for word in itertools.product(letters, repeat=length)]


def paired(has_recaptures):
    """Released on the first occasion, and never met after a death."""
    found = ("1" + rest for rest in words("01", 7))
    found = (x for x in found if "1" not in x[1::2] or "1" not in x[2 * x[1::2].index("1") + 2 :])
    return [x for x in found if has_recaptures or "1" not in x[2::2]]


CAUGHT = words("01", 4)[1:]
HISTORIES = {
    "multistate": ["A" + rest for rest in words("0ABC", 3)],
    "known-fate": ["10" * j + "11" + "00" * (3 - j) for j in range(4)] + ["10" * 4],
    "live-dead": paired(True),
    "recoveries": paired(False),
    "robust": [first + rest for first in ("01", "10", "11") for rest in words("01", 5)],
}
MOVES = [[0.5, 0.3, 0.2], [0.1, 0.85, 0.05], [0.25, 0.4, 0.35]]
LAMBDA = 1.1 ** np.arange(3)
# The model, its truth, and the same animals from the independent simulator
STEADY = {
    "multistate": (
        Multistate(formulas=["survival ~ 0 + state", "detection ~ 0 + state"]),
        {"survival": np.log([4, 1.5, 9]), "detection": np.log([1, 3, 0.25]), "transition": MOVES},
        (animals.multistate, [1], 4, np.array([0.8, 0.6, 0.9]), np.array([0.5, 0.75, 0.2]), MOVES),
    ),
    "popan": (
        Popan(),
        {"survival": 0.7, "detection": 0.4, "entry": [0.1, 0.3, 0.2]},
        (animals.open_population, 1, [0.4, 0.1, 0.3, 0.2], 0.7, 0.4),
    ),
    "pradel": (
        Pradel(),
        {"survival": 0.7, "detection": 0.4, "recruitment": 0.4},
        (animals.open_population, 1, [1, *(0.4 * LAMBDA)], 0.7, 0.4),
    ),
    "closed": (
        Closed(formulas="recapture ~ 1"),
        {"capture": 0.3, "recapture": 0.6},
        (animals.closed, 1, 4, 0.3, 0.6),
    ),
    "mixture": (
        Closed(mixtures=2, likelihood="huggins"),
        {"capture": [0.7, 0.2], "mixture_share": 0.25},
        (animals.closed, 1, 4, np.where(np.arange(COUNT) % 4, 0.2, 0.7)[:, None]),
    ),
    "known-fate": (KnownFate(), {"survival": 0.7}, (animals.known_fate, [1], 4, 0.7)),
    "live-dead": (
        LiveDead(),
        {"survival": 0.7, "detection": 0.5, "reporting": 0.4, "fidelity": 0.6},
        (animals.live_dead, [1], 4, 0.7, 0.5, 0.4, 0.6),
    ),
    "recoveries": (
        LiveDead(),
        {"survival": 0.6, "reporting": 0.3},
        (animals.live_dead, [1], 4, 0.6, 0.0, 0.3, 1 - 1e-9),
    ),
    "robust": (
        Robust(likelihood="huggins", formulas="capture ~ 1"),
        {"survival": 0.8, "emigration": 0.3, "staying_away": 0.6, "capture": 0.5},
        (animals.robust, [1], (2, 2, 1, 2), 0.8, 0.3, 0.6, 0.5),
    ),
}
# Every rate varies, and the intervals are unequal.
VARYING = {
    "multistate": Multistate(
        formulas=[
            "survival ~ state * time",
            "detection ~ state + time + seen_before",
            "transition ~ move + Time",
        ],
        fix={"transition[B,C]": 0, "transition[A,B]": 0.2},
    ),
    "popan": Popan(formulas=["survival ~ time", "detection ~ time", "entry ~ Time"]),
    "pradel": Pradel(formulas=["survival ~ Time", "detection ~ time", "recruitment ~ time"]),
    "closed": Closed(formulas=["capture ~ Time", "recapture ~ mixture + time"], mixtures=2),
    "known-fate": KnownFate(formulas="survival ~ time"),
    "live-dead": LiveDead(
        formulas=["survival ~ tsm", "detection ~ time", "reporting ~ time", "fidelity ~ Time"]
    ),
    "robust": Robust(
        likelihood="huggins",
        formulas=["survival ~ time", "emigration ~ time", "capture ~ occasion", "recapture ~ 1"],
    ),
}


def read(name, model, freq=1, **options):
    table = pd.DataFrame({"ch": HISTORIES.get(name, CAUGHT), "freq": freq})
    own = {"periods": (2, 2, 1, 2)} if name == "robust" else {}
    return vr.recapture.read(table, model.name, as_is=True, **own, **options)


def chances(problem, params, data):
    """Of each history, as the likelihood of one animal. Then of none, if that can be seen."""
    rows, has_unseen = len(data.weight), "unseen" in params

    def chance(weight, unseen):
        own = {"unseen": unseen} if has_unseen else {}
        return problem.log_likelihood(params | own, data.replace(weight=weight))

    weights = np.eye(rows)[[*range(rows), 0]]
    found = np.exp(jax.jit(jax.vmap(chance))(weights, np.eye(rows + 1)[-1]))
    # With a second animal that is never caught, either of the two may be the first.
    return np.append(found[:-1], [found[-1] / found[0] / 2] * has_unseen)


@cache
def steady(name):
    model, truth, _ = STEADY[name]
    problem = vr.problem(model, data := read(name, model))
    return data, chances(problem, problem.params(truth), data)


def assert_drawn_from(name, simulated):
    data, expected = steady(name)
    counts = pd.Series(list(map("".join, simulated.marks()))).value_counts()
    histories = [*HISTORIES.get(name, CAUGHT), "0000"][: len(expected)]
    observed = counts.reindex(histories, fill_value=0).to_numpy()
    others = counts.drop(histories, errors="ignore").index
    assert all(x.startswith("00" if data.periods else "0000") for x in others)
    assert stats.chisquare(observed, expected * observed.sum()).pvalue > 1e-4  # of 18 tests


def each(names):
    marks = (pytest.param(x, marks=pytest.mark.xdist_group(f"histories of {x}")) for x in names)
    return pytest.mark.parametrize("name", list(marks))


@each(STEADY)
def test_the_chances_sum_to_1_and_are_those_of_animals_followed_one_by_one(name):
    data, expected = steady(name)
    assert expected.sum() == pytest.approx(1, abs=1e-12)
    simulator, *arguments = STEADY[name][2]
    outcomes, _ = simulator(np.random.default_rng(0), COUNT, *arguments)
    simulated = data.take(np.zeros(COUNT, int))
    simulated = simulated.replace(**{key: x[:, 0] for key, x in outcomes.items()})
    if name == "known-fate":
        simulated = simulated.replace(seen=np.cumsum(simulated.dead, axis=1) == simulated.dead)
    assert_drawn_from(name, simulated)


@each(STEADY)
def test_our_simulator_draws_from_those_chances(name):
    (model, truth, _), data = STEADY[name], steady(name)[0]
    options = {"states": 3} if data.states else {"recaptures": name != "recoveries"}
    design = vr.recapture.design(model.name, COUNT, data.periods or 4, **options)
    if data.states:
        design = design.replace(seen=np.minimum(design.seen, 1))
    assert_drawn_from(name, vr.simulate(model, truth, design))


def scattered(problem):
    rng, slots = np.random.default_rng(1), problem._structure[2]
    return {name: rng.uniform(0.2, 0.9, slot.parameter.shape) for name, slot in slots.items()}


def varying(name, freq=1):
    model, lengths = VARYING[name], [0.5, 2, 1.5, 3][: 3 + (name in ("known-fate", "live-dead"))]
    data = read(name, model, freq, **{} if name == "closed" else {"time_intervals": lengths})
    if name == "multistate":
        data = data.take(np.flatnonzero(["BC" not in x for x in HISTORIES[name]]))
    return model, data


@each(VARYING)
def test_the_chances_sum_to_1_whatever_varies(name):
    problem = vr.problem(*(both := varying(name)))
    params = scattered(problem) | ({"abundance_error": np.zeros(4)} if name == "robust" else {})
    assert chances(problem, params, both[1]).sum() == pytest.approx(1, abs=1e-12)


@each(name for name in VARYING if name != "closed")
def test_tallies_give_the_sum_of_the_terms_with_losses_on_capture(name):
    histories = HISTORIES.get(name, CAUGHT)
    freq = np.random.default_rng(2).integers(1, 9, len(histories))
    can_be_lost = [name != "known-fate" and (len(x) != 8 or "1" not in x[1::2]) for x in histories]
    model, data = varying(name, np.where(can_be_lost & (freq > 5), -freq, freq))
    params = scattered(vr.problem(model, data))

    @jax.jit
    def both(binding):
        binding = binding.prepared()
        return binding.model.total(params, binding.view), binding.summed(params)

    total, summed = map(float, both(bind(model, data)))
    assert total == pytest.approx(summed, rel=1e-12)


def test_a_loss_on_capture_ends_the_history():
    table = pd.DataFrame({"ch": ["AB00", "B0A0"], "freq": [-1, -2]})
    problem = vr.problem(Multistate(), data := vr.recapture.read(table, "multistate"))
    params = problem.params({"survival": 0.8, "detection": 0.6, "transition": [0.2, 0.3]})
    first, second = 0.8 * 0.2 * 0.6, 0.8**2 * 0.4 * 0.6 * (0.3 * 0.8 + 0.7 * 0.3)
    assert problem.log_likelihood(params, data) == pytest.approx(np.log(first * second**2))
