"""For each family, a design at which many estimates are 0 or 1."""

import pandas as pd

import vitalrates as vr

DESIGNS = {
    "catch-curve": lambda: (
        vr.catch_curves.CatchCurve(),
        {"survival": 0.1},
        vr.catch_curves.design(12, ages=10),
    ),
    "cjs": lambda: (
        vr.telemetry.CJS(formulas=("survival ~ 1", "detection ~ 1")),
        {"survival": 0.95, "detection": 0.9},
        vr.telemetry.design(12, 2),
    ),
    "nest": lambda: (
        vr.nests.DailySurvival(period=10),
        {"daily_survival": 0.99},
        vr.nests.design(12, period=10, visits=3),
    ),
    "tag-return": lambda: (
        vr.tagging.TagReturn(),
        {"survival": 0.2, "recovery": 0.1},
        vr.tagging.returns_design([20, 20, 20]),
    ),
    "koziol-green": lambda: (
        vr.lifetimes.KoziolGreen(),
        {"scale": 2, "shape": 1.5, "censoring_ratio": 0.05},
        vr.lifetimes.design(15),
    ),
    "stages": lambda: (
        vr.stages.StageDuration(mortality="constant", fix={"shape": 2}),
        {"rate": 1.5, "hazard": 0.02},
        vr.stages.design([0.5, 1, 2, 3], 10, stages=2, dead="by-stage"),
    ),
}


def study_and_loop(family, replicates):
    """Each is a table by quantity. The loop uses only what `fit` prints."""
    model, truth, design = DESIGNS[family]()
    study = vr.study(model, truth, design, methods="mle", replicates=replicates).to_frame()
    study = study.set_index("name")[["truth", "coverage", "boundary", "interval_width"]]
    frames = []
    for i in range(replicates):
        fit = vr.fit(model, vr.simulate(model, truth, design, replicate=i), method="mle")
        frames += [fit.to_frame()] * fit.succeeded
    rows = pd.concat(frames).join(study["truth"], on="name", how="inner")
    is_edge = (rows["note"] == "boundary") & (rows["estimate"].isin([0, 1]) | rows["lower"].notna())
    rows = rows.assign(
        coverage=(rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"]),
        boundary=is_edge,
        interval_width=rows["upper"] - rows["lower"],
    )[is_edge | (rows["note"] == "")]
    measures = {"coverage": "mean", "boundary": "sum", "interval_width": "mean"}
    return study[list(measures)], rows.groupby("name").agg(measures).reindex(study.index)
