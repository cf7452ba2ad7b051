"""`vitalrates.select`: choose among the terms of a model's formulas."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model, as_tuple
from vitalrates.design.formulas import formula_terms, has_coefficients, split_formulas
from vitalrates.design.regression_model import with_formulas
from vitalrates.inference.arguments import check_model, kind_of
from vitalrates.inference.comparison.average import Average
from vitalrates.inference.comparison.averaging import cluster_warnings
from vitalrates.inference.comparison.candidates import Candidates
from vitalrates.inference.comparison.subsets import Search, Term, subsets_average
from vitalrates.inference.fitting import fit
from vitalrates.inference.likelihood.assessment import lack_of_fit
from vitalrates.inference.likelihood.starts import Starts
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part, words_for
from vitalrates.results.style import Style
from vitalrates.results.tables import frame_table, json_ready, printable

MOST_TERMS, MOST_SAMPLED_TERMS = 12, 8  # for all subsets
OF_FITS, OF_POSTERIORS = ("aicc", "aic", "bic"), ("loo", "waic", "dic")
_MOST_SHOWN = 30
_LEAST_WEIGHT = 1e-10  # in an average


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Selection(Candidates):
    """`models` has every subset that was fitted, `path` the steps taken, and `fit` the choice.

    Averages are over all the `models`; after a stepwise search, they are the choice alone.
    """

    formulas: tuple[str, ...]
    models: pd.DataFrame
    path: pd.DataFrame
    fit: Fit
    warnings: tuple[str, ...]
    criterion: str = "aicc"
    _make_average: Callable[[], Average | None]

    @cached_property
    def _average(self) -> Average | None:  # type: ignore[override]
        return self._make_average()

    def _parts(self, style: Style) -> list[Part]:
        hidden = [x for x in (*OF_FITS, *OF_POSTERIORS, "qaicc") if x != self.criterion]
        hidden += [f"p_{x}" for x in hidden] + ["loo_se", "loo_difference_se"] * ("loo" in hidden)
        hidden += ["status"] * (set(self.models["status"]) == {"ok"})
        chosen = f"Of {len(self.models)} models fitted, selected: {'; '.join(self.formulas)}."
        if len(self.path):
            return [Part("path", "Steps of the search", chosen, self.path.to_dict("records"))]
        caption = f"Ranked by {words_for(self.criterion)}; smaller is better. {chosen}"
        caption += " The weights are by stacking." * (self.criterion in OF_POSTERIORS)
        caption += f" These are the best {_MOST_SHOWN}." * (len(self.models) > _MOST_SHOWN)
        rows = self.models.head(_MOST_SHOWN).to_dict("records")
        return [
            Part("models", "Models", caption, rows, unprinted=hidden),
            *self._averaged_parts(style),
        ]

    def to_dict(self) -> dict[str, Any]:
        tables = {name: getattr(self, name).to_dict("records") for name in ("models", "path")}
        return json_ready(
            {
                "schema": 1,
                "formulas": self.formulas,
                **tables,
                "fit": self.fit.to_dict(),
                "warnings": self.warnings,
            }
        )

    def _table(self) -> str:
        shown = self.path if len(self.path) else self.models.head(_MOST_SHOWN)
        table = frame_table(shown, digits=8)
        chosen = printable("; ".join(self.formulas))
        return (
            f"{table}\n\nOf {len(self.models)} models fitted, selected: "
            f"{chosen}\n\n{self.fit._table()}"
        )

    def __repr__(self) -> str:
        warnings = (f"Warning: {printable(text)}" for text in self.warnings)
        return self.fit._reading_text() + "\n\n".join([self._table(), *warnings])


def _sides(formulas: Iterable[str]) -> dict[str, list[str]]:
    """The terms of each formula, by its parameter."""
    formulas = list(formulas)
    names = [formula.partition("~")[0].strip() for formula in formulas]
    return {name: formula_terms(terms) for name, terms in split_formulas(formulas, names).items()}


def _formula(name: str, texts: Sequence[str]) -> str:
    terms = ["1" if "1" in texts else "0", *(text for text in texts if text != "1")]
    return f"{name} ~ {' + '.join(terms).removeprefix('1 + ')}"


def _union(listed: list[dict[str, list[str]]]) -> dict[str, list[str]]:
    """The formulas that every candidate is nested in."""
    if any(one.keys() != listed[0].keys() for one in listed):
        raise ModelError("Give every candidate a formula for the same parameters.")
    if any("1" not in texts for one in listed for texts in one.values()):
        raise ModelError("Every candidate needs its intercept. For others, use compare.")
    kept = [
        {(n, t) for n, texts in one.items() for t in texts if not has_coefficients(t)}
        for one in listed
    ]
    if any(terms != kept[0] for terms in kept):
        raise ModelError("Give every candidate the same offsets and random terms, or use compare.")
    return {
        name: formula_terms(" + ".join(dict.fromkeys(t for one in listed for t in one[name])))
        for name in listed[0]
    }


def _is_sampled(model: Model, method: str, criterion: str, of_fits: Any, of_chains: Any) -> bool:
    """Whether the method gives posteriors. The last two are the options that each kind takes."""
    kind = "likelihood" if method == "mle" else kind_of(model, method)
    if kind == "estimator" or method == "transform-mh-published":
        raise ModelError(f"Selection is by mle or among true posteriors, and not by {method}.")
    if kind == "likelihood":
        if criterion in OF_POSTERIORS or any(x is not None for x in of_chains):
            raise ModelError("DIC, WAIC, LOO, priors and draws are for --method bayes.")
    elif criterion in OF_FITS[1:] or any(x is not None for x in of_fits):
        raise ModelError("AIC, BIC, c-hat and starts are for --method mle.")
    return kind == "sampler"


def select(
    model: Model,
    data: Any,
    *,
    search: str = "stepwise",
    candidates: Sequence[Any] | Mapping[str, Any] = (),
    force: Sequence[str] = (),
    alpha: float = 0.1,
    criterion: str = "aicc",
    starts: int | None = None,
    c_hat: float | str | None = None,
    level: float = 0.95,
    seed: int = 0,
    method: str | None = None,
    priors: Any = None,
    draws: int | None = None,
) -> Selection:
    """Choose among the terms of `model`'s formulas, by maximum likelihood or among posteriors.

    An interaction enters only with its main effects, and a factor's levels go in and out together.
    Offsets and random intercepts stay in every model.

    Args:
        model: with a formula that holds every candidate term.
        data: one data set.
        search: "stepwise", by likelihood-ratio tests at the level `alpha` (Collett 1994), or "all"
            subsets, ranked by `criterion` ("aicc", "aic" or "bic").
        candidates: in place of a search, rank just these. Each is a formula, or a list of formulas
            for different parameters. `model`'s own formulas are then common to all. A dict gives
            them names.
        force: terms that every model keeps, as `"hb"` or `"hazard:hb"`.
        alpha: the level of the stepwise tests.
        criterion: what ranks the models. For posteriors it is "loo" (the default), "waic" or "dic".
        starts: the searches for each model's highest peak, as in `fit`.
        c_hat: as in `fit`; an estimate comes from the model with every term. Above 1, it divides
            the tests, and QAICc takes the place of AICc.
        level, seed: as in `fit`.
        method: "mle", or "bayes" or another kernel; by default, what the criterion needs.
            Posteriors have no stepwise tests, so all subsets are ranked.
        priors, draws: as in `sample`.

    Returns:
        The chosen `formulas` and their `fit`, with tables of the `models` fitted and of the `path`.
        Like the result of `compare`, it has `averaged`, `predict`, `contrast` and `plot_average`.

    Examples:
        >>> model = vr.lifetimes.Cox(formulas="hazard ~ age + bun + hb")
        >>> vr.select(model, vr.example("myeloma")).formulas
        ('hazard ~ bun + hb',)
    """
    check_model(model)
    check_choice("search", search, ("stepwise", "all"))
    check_choice("criterion", criterion, (*OF_FITS, *OF_POSTERIORS))
    method = method or ("bayes" if criterion in OF_POSTERIORS else "mle")
    is_sampled = _is_sampled(model, method, criterion, (starts, c_hat), (priors, draws))
    criterion = "loo" if is_sampled and criterion == "aicc" else criterion
    if not 0 < alpha < 1:
        raise ModelError(f"alpha lies between 0 and 1, as in 0.1, not {alpha}.")
    names = list(map(str, candidates)) if isinstance(candidates, Mapping) else []
    candidates = list(candidates.values()) if isinstance(candidates, Mapping) else candidates
    sides, listed = _sides(model.formulas), [_sides(as_tuple(one)) for one in candidates]
    if listed:
        if force or search != "stepwise":
            raise ModelError("A list of candidates takes neither --search nor --force.")
        listed = [sides | one for one in listed]
        sides = _union(listed)
        model = model.replace(formulas=[_formula(name, texts) for name, texts in sides.items()])
    written = {
        name: [text for text in texts if text != "1" and has_coefficients(text)]
        for name, texts in sides.items()
    }
    count = sum(map(len, written.values()))
    if not count:
        raise ModelError(
            "Selection needs a formula with the candidate terms, as in 'hazard ~ age + sex'."
        )
    search, most = ("all", MOST_SAMPLED_TERMS) if is_sampled else (search, MOST_TERMS)
    if search == "all" and not listed and count - len(as_tuple(force)) > most:
        remedy = "list the candidates" if is_sampled else "search stepwise"
        raise ModelError(f"All subsets are limited to {most} free terms. Force some, or {remedy}.")
    options: Any = {"level": level, "seed": seed}
    estimate: Any
    if is_sampled:
        from vitalrates.inference.comparison import posterior_subsets

        estimate = partial(
            posterior_subsets.sampled,
            data=data,
            kernel=method,
            priors=priors,
            draws=draws,
            **options,
        )
        full = estimate(model)
    else:
        estimate = partial(fit, data=data, method="mle", starts=starts, **options)
        full = estimate(model, c_hat=c_hat)
    if not isinstance(full, Fit) or full.status == "failed":
        raise ModelError(
            "Selection needs one data set, on which the model with all terms does not fail."
        )

    with engine_mode():
        state: Any = (
            posterior_subsets.PosteriorSubsets(full, written, seed, draws)
            if is_sampled
            else Search(full, written, Starts.checked(starts, None, seed))
        )
        criterion = "qaicc" if criterion == "aicc" and state.c_hat > 1 else criterion
        wanted = [name.replace(" ", "") for name in as_tuple(force)]
        spellings = {
            t: [s.replace(" ", "") for s in (t.text, f"{t.parameter}:{t.text}")]
            for t in state.terms
        }
        for name in wanted:
            check_choice("term", name, (s for pair in spellings.values() for s in pair))
        forced = frozenset(t for t, pair in spellings.items() if set(pair) & set(wanted))
        forced |= {other for term in forced for other in state.terms if term.contains(other)}
        free = [term for term in state.terms if term not in forced]
        if listed:
            state.fit(map(state.subset, listed))
        elif search == "stepwise":
            chosen = state.stepwise(forced, alpha)
            state.fit([chosen])
        else:
            every = (
                forced | set(some) for n in range(len(free) + 1) for some in combinations(free, n)
            )
            state.fit(filter(state.is_valid, every))
        models, subsets = state.table(criterion), list(state.results)
        chosen = chosen if search == "stepwise" and not listed else subsets[models.index[0]]

    formulas = tuple(
        _formula(name, [t for t in texts if t not in written[name] or Term(name, t) in chosen])
        for name, texts in sides.items()
    )
    same = {"like": full} if is_sampled else {"c_hat": full.statistics.get("c_hat")}
    final = estimate(with_formulas(model, formulas), **same)
    if kind := full.statistics.get("c_hat_from"):
        final = replace(final, statistics=final.statistics | {"c_hat_from": kind})
    labels = dict(zip(map(state.subset, listed), names, strict=False))
    if labels:
        models.insert(0, "model", [labels[subsets[i]] for i in models.index])
    weights = models["weight"][models["weight"] > _LEAST_WEIGHT]
    kept = [subsets[i] for i in weights.index]
    states = {labels.get(one) or state.label(one): state.states[one] for one in kept}
    average: Any = (
        partial(subsets_average, full, states, weights.to_numpy()) if kept else type(None)
    )
    if state.path:
        average = partial(Average, {"; ".join(formulas): final}, np.ones(1), state.c_hat)
    warnings = [
        *final.warnings,
        *cluster_warnings([full._binding]),
        "Standard errors after selection are too small: they ignore the search.",
    ]
    if is_sampled:
        warnings += state.warnings
    elif c_hat is None and (text := lack_of_fit(full.statistics)):
        warnings.append(
            f"The model with every term fits badly, which favours complex models: {text}"
        )
    if doubtful := int(np.sum(models["status"] != "ok")):
        warnings.append(
            f"{doubtful} of the models did not converge, or have a flat direction (a boundary or "
            "collinear terms); see their status."
        )
    return Selection(
        formulas=formulas,
        models=models.reset_index(drop=True),
        path=pd.DataFrame(state.path),
        fit=final,
        warnings=tuple(warnings),
        criterion=criterion,
        _make_average=average,
    )
