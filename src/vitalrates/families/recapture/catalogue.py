"""The recapture family on the command line, with its simulators and studies."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from vitalrates.catalogue import (
    BuiltInStudy,
    Catalogue,
    Entry,
    Option,
    Scenario,
    Simulator,
    numbers,
)
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.families.recapture.closed import Closed
from vitalrates.families.recapture.encounters import Encounters, design
from vitalrates.families.recapture.inputs import PERIODS, READERS
from vitalrates.families.recapture.known_fate import KnownFate
from vitalrates.families.recapture.live_dead import LiveDead
from vitalrates.families.recapture.multistate import Multistate, likeliest_states
from vitalrates.families.recapture.popan import Popan
from vitalrates.families.recapture.pradel import Pradel
from vitalrates.families.recapture.robust import EMIGRATION, Robust
from vitalrates.families.recapture.within import LIKELIHOODS

Built = tuple[Model, Mapping[str, Any], Encounters]


def _model(kind: type[Model], truth: Mapping[str, Any], **options: Any) -> Model:
    """A list of values is one for each time, unless the rate's default already has its own."""
    own = {"transition", "entry", *["capture"] * (kind is Robust or "mixtures" in options)}
    clock = "period" if kind is Robust else "time"
    formulas = [
        f"{name} ~ {'1' if np.size(x) == 1 else clock if name == 'recapture' else 'time'}"
        for name, x in truth.items()
        if name not in own and (np.size(x) > 1 or name == "recapture")
    ]
    return kind(formulas=formulas, **options)


def _each(animals: Any, count: int) -> Any:
    """One number serves every occasion."""
    return np.repeat(animals, min(count, 1000)) if np.size(animals) == 1 and count > 0 else animals


def _multistate(*, released: Any, occasions: int, states: int, **truth: Any) -> Built:
    plan = design("multistate", _each(released, occasions - 1), occasions, states=states)
    return _model(Multistate, truth), truth, plan


def _open(kind: Any, *, superpopulation: Any, occasions: int, **truth: Any) -> Built:
    plan = design(kind.name, superpopulation, occasions)
    if kind is Popan:
        truth.setdefault("entry", 0.6 / (occasions - 1))
    return _model(kind, truth), truth, plan


def _closed(*, abundance: Any, occasions: int, **truth: Any) -> Built:
    options = {"mixtures": 2} if "mixture_share" in truth else {}
    if options and np.size(truth["capture"]) != 2:
        raise ModelError("A mixture needs two values of --capture, one for each class.")
    return _model(Closed, truth, **options), truth, design("closed", abundance, occasions)


def _known_fate(*, released: Any, occasions: int, **truth: Any) -> Built:
    return _model(KnownFate, truth), truth, design("known-fate", released, occasions)


def _live_dead(*, released: Any, occasions: int, **truth: Any) -> Built:
    if not (has_recaptures := bool(np.any(truth["detection"]))):
        del truth["detection"], truth["fidelity"]
    plan = design("live-dead", _each(released, occasions), occasions, recaptures=has_recaptures)
    return _model(LiveDead, truth), truth, plan


def _robust(*, unmarked: Any, periods: Any, **truth: Any) -> Built:
    """From one number, later periods get half as many."""
    if np.size(unmarked) == 1:
        unmarked = np.append(unmarked, np.repeat(np.floor_divide(unmarked, 2), len(periods) - 1))
    return _model(Robust, truth), truth, design("robust", unmarked, periods)


_HELP = {
    "released": "new animals on each occasion",
    "superpopulation": "all the animals that are ever present",
    "abundance": "the animals present",
    "unmarked": "unmarked animals present in each period; after one number, half as many",
    "periods": PERIODS.help,
    "occasions": "how many",
    "states": "how many",
    "transition": "one chance, or one for each move in the order A,B A,C B,A ...",
    "entry": "the share that enters in each interval (0.6 in all)",
    "recapture": "if it differs from capture",
    "mixture_share": "of the first of two classes, each with its --capture",
}


def _simulator(build: Callable[..., Built], **defaults: Any) -> Simulator:
    def option(name: str, default: Any) -> Option:
        shown = "" if default is None else f" ({','.join(map(str, np.atleast_1d(default)))})"
        is_whole = name in ("occasions", "states")
        text = _HELP.get(name, "one value, or one for each time") + shown
        return Option(
            name, text, parse=int if is_whole else numbers, metavar="N" if is_whole else "X,Y"
        )

    given = {name: value for name, value in defaults.items() if value is not None}
    options = [option(*pair) for pair in defaults.items()]
    return Simulator(options=options, build=partial(build, **given), to_frame=Encounters.to_frame)


def _states_table(fit: Any) -> Any:
    return likeliest_states(fit) if fit.succeeded else None


_LIKELIHOOD = Option("likelihood", "huggins is conditional on capture (full)", choices=LIKELIHOODS)
_STATES_OUT = Option(
    "states_out", "write each animal's likeliest states to a new file", metavar="FILE.csv"
)
_OPEN = {"superpopulation": 1000, "occasions": 7, "survival": 0.7, "detection": 0.5}
_ENTRIES: dict[type[Model], dict[str, Any]] = {
    Multistate: {
        "simulator": _simulator(
            _multistate,
            released=150,
            occasions=8,
            states=3,
            survival=0.8,
            detection=0.6,
            transition=0.15,
        ),
        "outputs": [(_STATES_OUT, _states_table)],
    },
    Popan: {"simulator": _simulator(partial(_open, Popan), **_OPEN, entry=None)},
    Pradel: {"simulator": _simulator(partial(_open, Pradel), **_OPEN, recruitment=0.35)},
    Closed: {
        "simulator": _simulator(
            _closed, abundance=300, occasions=6, capture=0.2, recapture=None, mixture_share=None
        ),
        "model_options": [
            _LIKELIHOOD,
            Option(
                "mixtures", "2 for two hidden classes (1)", parse=int, metavar="N", is_rival=True
            ),
        ],
    },
    KnownFate: {"simulator": _simulator(_known_fate, released=200, occasions=8, survival=0.9)},
    LiveDead: {
        "simulator": _simulator(
            _live_dead,
            released=200,
            occasions=6,
            survival=0.65,
            detection=0.5,
            reporting=0.3,
            fidelity=0.8,
        )
    },
    Robust: {
        "simulator": _simulator(
            _robust,
            unmarked=400,
            periods=(3,) * 5,
            survival=0.8,
            emigration=0.3,
            staying_away=0.4,
            capture=0.45,
            recapture=None,
        ),
        "model_options": [
            Option("emigration", "temporary (markovian)", choices=EMIGRATION, is_rival=True),
            _LIKELIHOOD,
        ],
    },
}
_ABOUT = {
    "multistate": "Three sites and 8 occasions, with 150 new animals on each",
    "popan": "A superpopulation of 1,000 over 7 occasions",
    "pradel": "A population that grows by 5% over each of 6 intervals",
    "closed": "300 animals on 6 occasions, with capture 0.2",
    "known-fate": "200 animals followed over 8 intervals",
    "live-dead": "200 new animals on each of 6 occasions, recaptured and recovered",
    "robust": "Five periods of three occasions, with Markovian emigration",
}


def _study(entry: Entry) -> BuiltInStudy:
    name = entry.model.name

    def scenarios() -> list[Scenario]:
        assert entry.simulator is not None
        model, truth, plan = entry.simulator.build()
        return [Scenario(name=f"{name}-constant", model=model, truth=truth, design=plan)]

    return BuiltInStudy(about=_ABOUT[name], scenarios=scenarios, simulate={"model": name})


_BY_NAME = {x.name: Entry(model=x, reader=READERS[x.name], **own) for x, own in _ENTRIES.items()}
CATALOGUE = Catalogue(
    entries=_BY_NAME, studies={f"{name}-constant": _study(x) for name, x in _BY_NAME.items()}
)
