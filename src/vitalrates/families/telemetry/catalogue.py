"""The telemetry family on the command line, with its example and studies."""

from typing import Any

import numpy as np

from vitalrates.catalogue import (
    Catalogue,
    Entry,
    Option,
    Simulator,
    Tool,
    late,
    numbers,
)
from vitalrates.core.errors import ModelError
from vitalrates.families.telemetry.cjs import CJS
from vitalrates.families.telemetry.correlation import CORRELATION
from vitalrates.families.telemetry.inputs import READERS
from vitalrates.families.telemetry.likelihood import INTEGRATION
from vitalrates.families.telemetry.records import Histories, design
from vitalrates.families.telemetry.studies import STUDIES
from vitalrates.families.telemetry.travel_time import TRAVEL, TravelTime


def _design(released: Any, lines: int | None, truth: dict[str, Any]) -> Histories:
    longest = max(map(np.size, truth.values()))
    return design(released, lines if lines is not None else longest if longest > 1 else 4)


def _simulate_cjs(*, released: Any = 500, lines: int | None = None, **truth: Any) -> Any:
    truth = {"survival": 0.8, "detection": 0.7} | truth
    return CJS(), truth, _design(released, lines, truth)


def _simulate_travel(
    *, released: Any = 500, lines: int | None = None, travel: str = "correlated", **truth: Any
) -> Any:
    defaults = {"daily_survival": 0.97, "detection": 0.8, "log_time_mean": 1.0, "log_time_sd": 0.5}
    if travel == "independent" and CORRELATION in truth:
        raise ModelError("--travel independent takes no --log-time-correlation.")
    related = {} if travel == "independent" else {CORRELATION: truth.pop(CORRELATION, 0.5)}
    plan = _design(released, lines, defaults | truth)
    return TravelTime(travel=travel), defaults | truth | related, plan


def _simulator(build: Any, *more: Option, **defaults: float) -> Simulator:
    options = [
        Option("released", "at the top, at line 1, and so on (500)", parse=numbers, metavar="N,M"),
        Option("lines", "lines, or occasions after the first (4)", parse=int, metavar="N"),
        *(
            Option(name, f"one value, or a list ({default})", parse=numbers, metavar="X,Y")
            for name, default in defaults.items()
        ),
        *more,
    ]
    return Simulator(options=options, build=build, to_frame=Histories.to_frame)


_CJS = Entry(
    model=CJS,
    reader=READERS["cjs"],
    simulator=_simulator(_simulate_cjs, survival=0.8, detection=0.7),
)
_TRAVEL = Option(
    "travel",
    "how a fish's leg times are related (correlated; past 12 lines, exchangeable+ar1)",
    choices=TRAVEL,
    is_rival=True,
)
_TRAVEL_TIME = Entry(
    model=TravelTime,
    reader=READERS["travel-time"],
    model_options=[
        _TRAVEL,
        Option("nodes", "nodes to start with, for all fish", parse=int, metavar="N"),
        Option(
            "integration", "of the unseen times (auto: laplace past 5 lines)", choices=INTEGRATION
        ),
    ],
    simulator=_simulator(
        _simulate_travel,
        _TRAVEL,
        daily_survival=0.97,
        detection=0.8,
        log_time_mean=1.0,
        log_time_sd=0.5,
        log_time_correlation=0.5,
    ),
)
_HISTORIES = Tool(
    options=[
        Option("releases", "tag, release_time and any covariates", metavar="FILE"),
        Option(
            "lines",
            "station and line, in downstream order; optionally start and stop",
            metavar="FILE",
        ),
        Option("out", "a new CSV file, with a row for each fish", metavar="FILE", is_required=True),
        Option("time_zone", "of times that state none (the export's, or UTC)", metavar="ZONE"),
        Option(
            "release_time_zone",
            "of releases and deployments (--time-zone, or the detections')",
            metavar="ZONE",
        ),
        Option(
            "false_detections",
            "set aside a detection with no other of that tag on that line within this time",
            parse=float,
            metavar="SECONDS",
        ),
    ],
    reading=("column", "sheet", "date_order"),
    run=late(__package__, "arrivals", "write_histories"),
    takes_several=True,
)

CATALOGUE = Catalogue(
    entries={"cjs": _CJS, "travel-time": _TRAVEL_TIME},
    studies=STUDIES,
    tools={"histories": _HISTORIES},
)
