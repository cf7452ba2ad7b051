"""Each analysis as we run it and as R's survival package does, on a table of spells.

`benchmarks/lifetimes_against_r.py` runs R on many such tables, and stores its figures for one.
"""

from typing import NamedTuple

import numpy as np

import vitalrates as vr
from vitalrates.lifetimes import Cox, CumulativeIncidence, KaplanMeier, Weibull, read

TIMES = (2, 5, 9)
PRELUDE = """library(survival); times <- c(2, 5, 9)
cox <- function(...) {
  call <- sys.call(); call[[1]] <- quote(coxph); call$eps <- 1e-11; f <- eval(call, globalenv())
  c(coef(f), sqrt(diag(vcov(f))), f$loglik[2])
}
curve <- function(f) with(summary(f, times = times), c(surv, std.err, lower, upper))
incidence <- function(f) with(summary(f, times = times), c(pstate, std.err, lower, upper))
weibull <- function(f) c(coef(f), 1 / f$scale,
  sqrt(diag(vcov(f))) * c(1, 1, 1 / f$scale), f$loglik[2])
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 99)
prepared <- function(d) transform(d, dead = cause != "alive", eaten = cause == "predation",
  state = factor(cause, c("alive", "predation", "weather")), low = ifelse(seen > 0, seen, NA),
  high = ifelse(cause == "alive", NA, stop), whole = 1.0 * whole)
"""


def coefficients(fit):
    rows = [row for row in fit.estimates if ":" in row.name or row.name == "shape"]
    return [*(row.estimate for row in rows), *(row.se for row in rows), fit.log_likelihood]


def curves(fit):
    """In R's order: survival, and then each cause."""
    stems = ("survival[", "incidence[predation", "incidence[weather")
    if fit.data.groups:
        causes = [f"incidence[{g},{c}" for c in ("predation", "weather") for g in fit.data.groups]
        stems = ("survival[", *causes)
    rows = [row for stem in stems for row in fit.estimates if row.name.startswith(stem)]
    return np.transpose([row[1:5] for row in rows]).ravel()


def after_cox(fit):
    rows = [row for row in fit.statistics["baseline"] if row["time"] in TIMES]
    hazards = [row[key] for key in ("cumulative_hazard", "se") for row in rows]
    return [fit.statistics["proportional_hazards_chi_square"], *hazards]


def hazards(fit):
    return np.transpose([fit[f"cumulative_hazard[predation,{t}]"][1:3] for t in TIMES]).ravel()


def log_rank(fit):
    return [fit.statistics["log_rank_chi_square"]]


class Analysis(NamedTuple):
    """`d` has every spell, and `one` each animal's last, from time 0."""

    r: str
    model: vr.Model
    reading: dict
    figures: object = coefficients

    def ours(self, spells):
        options = {"causes": True} | self.reading
        if "id" not in options:
            spells = spells.drop_duplicates("bird", keep="last").drop(columns="start")
        return np.array(self.figures(vr.fit(self.model, read(spells, **options))), float)


def cox(**options):
    return Cox(formulas="hazard ~ mass + rain", times=TIMES, **options)


def weibull(**options):
    return Weibull(formulas="scale ~ mass", times=TIMES, **options)


def incidence(**options):
    return CumulativeIncidence(times=TIMES, **options)


def kaplan_meier(**options):
    return KaplanMeier(times=TIMES, **options)


SPELLS, INTERVALS = {"id": "bird"}, {"columns": {"last_alive": "seen"}}
_DEAD, _STATE = "Surv(start, stop, dead)", "Surv(start, stop, state)"
_COX, _VAGUE = f"{_DEAD} ~ mass + rain", "Surv(low, high, type = 'interval2') ~ mass"
_AFTER = """{{f <- coxph({}, d, weights = {}, id = bird, model = TRUE, eps = 1e-11)
at <- data.frame(mass = mean(d$mass), rain = mean(d$rain))
s <- summary(survfit(f, at), times = times)
c(cox.zph(f)$table["GLOBAL", 1], s$cumhaz, s$std.err / s$surv)}}"""
# Version 3.5-3 has the wrong sign in an interval's score for the scale, so we difference its fits.
_JACKKNIFE = """{{g <- function(w) weibull(survreg({}, cbind(one, w), weights = w, control = tight))
moved <- function(b, e) g(one$fraction * (1 + e * (one$brood == b)))[1:3]
slopes <- sapply(unique(one$brood), function(b) (moved(b, 3e-4) - moved(b, -3e-4)) / 6e-4)
replace(g(one$fraction), 4:6, sqrt(rowSums(slopes^2)))}}"""
# It also ignores clusters where there are several causes.
_BROODS = """{g <- function(w) summary(survfit(Surv(stop, state) ~ 1, cbind(one, w), weights = w),
  times = times)$pstate
moved <- function(b, e) g(1 + e * (one$brood == b))
slopes <- sapply(unique(one$brood), function(b) (moved(b, 1e-4) - moved(b, -1e-4)) / 2e-4)
c(g(1), sqrt(rowSums(slopes^2)))}"""

ANALYSES = {
    "incidence, clusters": Analysis(
        _BROODS, incidence(cluster="brood"), {}, lambda fit: curves(fit)[:18]
    ),
    "incidence": Analysis(
        "incidence(survfit(Surv(stop, state) ~ 1, one))", incidence(), {}, curves
    ),
    "incidence, spells and groups": Analysis(
        f"incidence(survfit({_STATE} ~ sex, d, id = bird))", incidence(group="sex"), SPELLS, curves
    ),
    **{
        f"incidence, {kind} weights": Analysis(
            f"incidence(survfit({_STATE} ~ 1, d, id = bird, weights = {kind}))",
            incidence(),
            SPELLS | {"weights": kind},
            curves,
        )
        for kind in ("whole", "fraction")
    },
    **{
        f"hazard of a cause, {name}": Analysis(
            f"with(summary(survfit(Surv(start, stop, eaten) ~ 1, d, id = bird{more}), times = "
            "times), c(cumhaz, std.chaz))",
            incidence(cluster=cluster),
            SPELLS | {"cause": "predation"},
            hazards,
        )
        for name, more, cluster in (
            ("spells", "", None),
            ("clusters", ", cluster = brood", "brood"),
        )
    },
    "kaplan-meier, clusters": Analysis(
        f"curve(survfit({_DEAD} ~ sex, d, id = bird, cluster = brood))",
        kaplan_meier(group="sex", cluster="brood"),
        SPELLS,
        curves,
    ),
    **{
        f"kaplan-meier, {kind} weights": Analysis(
            f"curve(survfit({_DEAD} ~ 1, d, id = bird, weights = {kind}))",
            kaplan_meier(),
            SPELLS | {"weights": kind},
            curves,
        )
        for kind in ("whole", "fraction")
    },
    "log-rank, clusters and weights": Analysis(
        f"coxph({_DEAD} ~ sex, d, cluster = brood, weights = fraction, ties = 'breslow')$rscore",
        kaplan_meier(group="sex", cluster="brood"),
        SPELLS | {"weights": "fraction"},
        log_rank,
    ),
    "cox, spells of a cause": Analysis(
        "cox(Surv(start, stop, eaten) ~ mass + rain, d)", cox(), SPELLS | {"cause": "predation"}
    ),
    "cox, clusters": Analysis(
        "cox(Surv(stop, dead) ~ mass + rain, one, cluster = brood)", cox(cluster="brood"), {}
    ),
    **{
        f"cox, {ties}, clusters, strata and weights": Analysis(
            f"cox({_COX} + strata(sex), d, cluster = brood, weights = fraction, ties = '{ties}')",
            cox(cluster="brood", strata="sex", ties=ties),
            SPELLS | {"weights": "fraction"},
        )
        for ties in ("efron", "breslow")
    },
    **{
        f"cox, {kind} weights{name}": Analysis(r, cox(), SPELLS | {"weights": kind}, figures)
        for kind in ("whole", "fraction")
        for name, r, figures in (
            ("", f"cox({_COX}, d, weights = {kind}, id = bird)", coefficients),
            (", baseline and proportionality", _AFTER.format(_COX, kind), after_cox),
        )
    },
    "weibull, clusters": Analysis(
        "weibull(survreg(Surv(stop, dead) ~ mass, one, cluster = brood, control = tight))",
        weibull(cluster="brood"),
        {},
    ),
    "weibull, intervals and weights": Analysis(
        f"weibull(survreg({_VAGUE}, one, weights = fraction, control = tight))",
        weibull(),
        INTERVALS | {"weights": "fraction"},
    ),
    "weibull, intervals, clusters and weights": Analysis(
        _JACKKNIFE.format(_VAGUE),
        weibull(cluster="brood"),
        INTERVALS | {"weights": "fraction"},
    ),
}
