"""What a study races: models with their options, users' functions, and procedures."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.inference.arguments import kind_of, methods_of
from vitalrates.inference.comparison.averaging import labels_of
from vitalrates.studies.user_code import argument_names, name_of, plain

CHAIN_OPTIONS = ("chains", "draws", "warmup", "thin", "blocks")
# By the kind of method. Any method of a model also takes `level`, `seed` and the model's own.
OPTIONS = {
    "likelihood": ("intervals", "c_hat", "optimiser", "starts", "start"),
    "sampler": ("kernel", "priors", *CHAIN_OPTIONS),
    "estimator": (),
}
RUN_OPTIONS = ("method", "level", "seed", *OPTIONS["likelihood"], *OPTIONS["sampler"])
CRITERIA = ("aicc", "aic", "bic")


def _fields(model: Model) -> list[str]:
    return [f.name for f in dataclasses.fields(model) if f.init and not f.name.startswith("_")]


@dataclass(frozen=True)
class ModelMethod:
    model: Model
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> Any:
        """The method: a name, or a NumPyro kernel."""
        is_sampled = any(option in self.options for option in OPTIONS["sampler"])
        usual = self.model.default_method
        if is_sampled and methods_of(self.model).get(usual) != "sampler":
            usual = "bayes"
        return self.options.get("kernel", self.options.get("method", usual))

    @property
    def kind(self) -> str:
        return kind_of(self.model, self.name if isinstance(self.name, str) else "bayes")

    @property
    def own_options(self) -> dict[str, Any]:
        return {k: v for k, v in self.options.items() if k not in RUN_OPTIONS}

    def takes(self, factor: str) -> bool:
        """A factor of the grid never overrides an option that was given."""
        if factor in self.options:
            return False
        if factor in ("method", "kernel"):
            is_open = {"method": "method" not in self.options, "kernel": self.name == "bayes"}
            return is_open[factor] and "kernel" not in self.options
        own = [name for name in _fields(self.model) if name not in RUN_OPTIONS]
        return factor in ("level", "seed", *OPTIONS[self.kind], *own)

    def given(self, factors: Mapping[str, Any]) -> "ModelMethod":
        found = self
        for name in sorted(factors, key=lambda name: name != "method"):  # it decides the others
            if found.takes(name):
                found = replace(found, options={**found.options, name: plain(factors)[name]})
        return found

    def checked(self) -> "ModelMethod":
        for option in self.options:
            check_choice("option called", option, (*RUN_OPTIONS, *_fields(self.model)))
            is_wald = option == "intervals" and self.options[option] == "wald"
            allowed = ("method", "level", "seed", *OPTIONS[self.kind])
            if option in RUN_OPTIONS and option not in allowed and not is_wald:
                raise ModelError(f"{option} does not apply to the method {self.name}.")
        named = self.options.get("method", "bayes")
        if "kernel" in self.options and named not in ("bayes", self.name):
            raise ModelError(f"Give the method {named} or a kernel, not both.")
        return self


@dataclass(frozen=True)
class FunctionMethod:
    function: Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)
    is_traced: bool = True

    @property
    def keywords(self) -> list[str]:
        """Its arguments but the data, which go first unless a source of random numbers does."""
        names = argument_names(self.function)
        return names[2:] if names[:1] in (["key"], ["rng"]) else names[1:]

    def takes(self, factor: str) -> bool:
        return factor in self.keywords and factor not in self.options

    def given(self, factors: Mapping[str, Any]) -> "FunctionMethod":
        taken = {name: value for name, value in factors.items() if self.takes(name)}
        return replace(self, options={**self.options, **taken})


@dataclass(frozen=True)
class Procedure:
    kind: str  # best_of, average or ratio_test
    candidates: Mapping[str, ModelMethod]
    criterion: str | None = None

    def takes(self, factor: str) -> bool:
        if factor == "criterion":
            return self.criterion is None and self.kind != "ratio_test"
        # An inflation factor would have to change the criterion and the test too.
        return factor != "c_hat" and any(one.takes(factor) for one in self.candidates.values())

    def given(self, factors: Mapping[str, Any]) -> "Procedure":
        taken = {name: value for name, value in factors.items() if self.takes(name)}
        candidates = {label: one.given(taken) for label, one in self.candidates.items()}
        return Procedure(self.kind, candidates, taken.get("criterion", self.criterion))


Method = ModelMethod | FunctionMethod | Procedure


def method(what: Any, name: Any = None, *, jit: bool = True, **options: Any) -> Method:
    """A model with its options, or a function of your own, for a study's `methods`.

    Args:
        what: a model; or a function of a data set. That returns a dict which gives each name an
            estimate, `(estimate, se)` or `(estimate, se, lower, upper)`.
        name: for a model, its method or kernel; by default its usual one.
        jit: for a function, whether it is written in JAX. If not, it gets one data set of NumPy
            arrays at a time, and an exception fails that replicate alone.
        options: for a model, any of `fit`, of `sample` or of the model itself, such as `inversion`
            and `nodes`. For a function, its keyword arguments.

    Returns:
        The method.

    Examples:
        >>> def draw(key):
        ...     return 1 + jax.random.normal(key, (25,)), {"mean": 1.0}
        >>> half = vr.method(lambda data, share: {"mean": share * data.mean()}, share=0.5)
        >>> round(vr.study(draw, methods={"half": half}).performance[0]["bias"], 1)
        -0.5
    """
    if isinstance(what, Model):
        if not jit:
            raise ModelError("jit=False is for a function. A model is always compiled.")
        if name is not None:
            key = "method" if isinstance(name, str) else "kernel"
            if key in options:
                raise ModelError(f"The {key} is given twice.")
            options[key] = name
        found = ModelMethod(what, options).checked()
        kind_of(what, found.name if isinstance(found.name, str) else "bayes")
        return found
    if isinstance(what, type) and issubclass(what, Model):
        raise ModelError(f"A method needs a model, not its class. Write {what.__name__}().")
    if not callable(what):
        raise ModelError(f"A method is a model or a function, not {type(what).__name__}.")
    if name is not None:
        raise ModelError("A function takes no method's name. Its label is its key in methods=.")
    return FunctionMethod(what, options, jit)


def procedure(kind: str, candidates: Mapping[str, Any], criterion: str | None) -> Procedure:
    is_likelihood = (
        isinstance(one, ModelMethod) and one.kind == "likelihood" and "c_hat" not in one.options
        for one in candidates.values()
    )
    if not all(is_likelihood):
        raise ModelError(f"{kind} compares maximum-likelihood fits, without a c-hat.")
    if len(candidates) < 2 or (kind == "ratio_test" and (len(candidates) > 2 or criterion)):
        wanted = "two models, and no criterion" if kind == "ratio_test" else "two or more models"
        raise ModelError(f"{kind} needs {wanted}.")
    check_choice("criterion", criterion or "aicc", CRITERIA)
    return Procedure(kind, candidates, criterion)


def _of_models(kind: str, models: Any, criterion: str | None) -> Procedure:
    members = list(models.values()) if isinstance(models, Mapping) else models
    if not isinstance(members, list | tuple) or not all(isinstance(m, Model) for m in members):
        raise ModelError(f"{kind} needs two or more models.")
    labels = map(str, models) if isinstance(models, Mapping) else labels_of(members)
    candidates = (method(model, "mle") for model in members)
    return procedure(kind, dict(zip(labels, candidates, strict=True)), criterion)


def best_of(
    models: Sequence[Model] | Mapping[str, Model], *, criterion: str | None = None
) -> Method:
    """For a study: fit every model, and report the best as if it had been chosen beforehand.

    Args:
        models: a list, or a dict by the names under which the choices are counted.
        criterion: "aicc" (the default), "aic" or "bic".

    Returns:
        A method that reports what all the models do. A constant `survival` stands for each
        `survival[j]` of another model.

    Examples:
        >>> curve, design = vr.catch_curves.CatchCurve, vr.catch_curves.design(200)
        >>> best = vr.best_of({"free": curve(), "half": curve(fix={"survival": 0.5})})
        >>> study = vr.study(curve(), {"survival": 0.7}, design, methods={"best": best})
        >>> study.messages[0]["message"], study.messages[0]["replicates"]
        ('chose free', 1000)
    """
    return _of_models("best_of", models, criterion)


def average(
    models: Sequence[Model] | Mapping[str, Model], *, criterion: str | None = None
) -> Method:
    """For a study: average the models by their Akaike weights, with unconditional errors.

    Args:
        models, criterion: as for `best_of`.

    Returns:
        A method that reports what all the models do, but for regression coefficients.

    Examples:
        >>> curve, design = vr.catch_curves.CatchCurve, vr.catch_curves.design(200)
        >>> methods = {"averaged": vr.average([curve(), curve(fix={"survival": 0.5})])}
        >>> study = vr.study(curve(), {"survival": 0.5}, design, methods=methods)
        >>> study.performance[0]["coverage"] > 0.95
        True
    """
    return _of_models("average", models, criterion)


def ratio_test(reduced: Model, general: Model) -> Method:
    """For a study: the likelihood-ratio test of a model within a more general one.

    Args:
        reduced, general: nested models.

    Returns:
        A method that reports `p_value`. Its `rejection` is the share below 1 - the study's level.

    Examples:
        >>> curve, design = vr.catch_curves.CatchCurve, vr.catch_curves.design(200)
        >>> methods = {"test": vr.ratio_test(curve(fix={"survival": 0.5}), curve())}
        >>> study = vr.study(curve(), {"survival": 0.7}, design, methods=methods)
        >>> study.performance[0]["rejection"]
        1.0
    """
    return _of_models(
        "ratio_test", {"the reduced model": reduced, "the general model": general}, None
    )


def as_method(value: Any, model: Any) -> Method:
    """Anything that `methods` or a scenario's `fits` may hold. A name is a method of `model`."""
    if isinstance(value, Method):
        return value
    if isinstance(value, str) and not isinstance(model, Model):
        raise ModelError(
            f"A generator has no method {value!r}. Give methods= models or functions, by name."
        )
    if isinstance(value, str):
        return method(model, value)
    return method(*value) if isinstance(value, tuple) and len(value) == 2 else method(value)


def label_of(value: Any) -> str:
    """For a method that was given in a list."""
    if isinstance(value, str):
        return value
    found = as_method(value, None)
    if isinstance(found, Procedure):
        return found.kind
    words = [f"{k}={name_of(v) if callable(v) else v}" for k, v in found.options.items()]
    lead = (
        labels_of([found.model])[0] if isinstance(found, ModelMethod) else name_of(found.function)
    )
    return " ".join([lead, *words])
