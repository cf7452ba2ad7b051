"""The base of the built-in models that take formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.names import level_text
from vitalrates.core.parameters import Params, Quantity
from vitalrates.design.building import build_predictors
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import formula_columns, split_formulas, variables
from vitalrates.design.predictors import Predictor


@dataclass(frozen=True, kw_only=True)
class RegressionModel(Model):
    """Gives its design data in the richer form, and is lent `data.predictors` in return.

    Its `params` hold coefficients. Its likelihood is conditional on any random effects in them.
    `baseline` maps a factor to the level that its coefficients are measured from.
    """

    takes_formulas: ClassVar[bool] = True
    # Whether each term of the likelihood depends on the cells of its own unit alone
    are_units_independent: ClassVar[bool] = True
    # The variables that its traced code looks for in a formula; None if it may read any
    traced_variables: ClassVar[frozenset[str] | None] = frozenset()

    baseline: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            pairs = tuple((name, level_text(x)) for name, x in dict(self.baseline or ()).items())
        except (TypeError, ValueError):
            raise ModelError("baseline must map factors to levels, as in {'sex': 'M'}.") from None
        object.__setattr__(self, "baseline", pairs or None)

    def settle(self, data: Any) -> tuple[Self, Any]:
        """On the host: `bind`, but for the formulas."""
        return self, data

    def formula_targets(self, data: Any) -> tuple[str, ...]:
        """The parameters that take a formula."""
        return ()

    def right_sides(self, data: Any) -> dict[str, str]:
        """Of the formulas that need a predictor, by parameter."""
        return split_formulas(self.formulas, self.formula_targets(data))

    def design_data(self, data: Any) -> Mapping[str, DesignData]:
        """On the host: for each of `right_sides`."""
        return {}

    def bind(self, data: Any) -> tuple[Self, Any]:
        model, data = self.settle(data)
        formulas, predictors = model.right_sides(data), {}
        for name, _ in model.baseline or ():
            check_choice("factor in a formula called", name, variables(formulas.values()))
        if formulas:
            designs, levels = model.design_data(data), dict(model.baseline or ())
            predictors = build_predictors(formulas, designs, levels, by_rows=data.centres_on_rows)
        return model, data.replace(predictors=predictors)

    def held_steps(self, name: str, data: Any) -> Sequence[float]:
        """For each step, the value of a probability whatever its formula says, or else NaN."""
        return ()

    def fixed_values(self) -> list[tuple[str, float]]:
        """By name: `fix`, and what `settle` took out of it."""
        return list(self.fix)

    def step_elements(self, name: str, data: Any) -> Sequence[int] | None:
        """For a vector without a formula: which element each step takes, unless it is its own."""
        return None

    def rate_name(self, name: str) -> str:
        """The rate that a parameter sets, on the link scale, where that rate has no formula."""
        return name

    def realised(self, params: Params, data: Any) -> Params:
        """The truth of data simulated at `params`, of which the animals never caught are part."""
        return params

    def simulation_design(self, data: Any) -> Any:
        """On the host: bound data in the rows that `simulate` draws, if those are others."""
        return data

    def predicted(self, params: Params, data: Any) -> Mapping[str, Any]:
        """As `derived`, when the predictors show one row of new covariates."""
        return predicted_rates(params, data.predictors)


def with_formulas(model: Model, formulas: Sequence[str]) -> Model:
    """With other formulas, and the baselines of the factors that those still have."""
    if not isinstance(model, RegressionModel):
        return model.replace(formulas=formulas)
    names = formula_columns(formulas)
    return model.replace(
        formulas=formulas, baseline=[x for x in model.baseline or () if x[0] in names]
    )


def predicted_rates(params: Params, predictors: Mapping[str, Predictor]) -> dict[str, Quantity]:
    return {
        name: Quantity(predictor.at(params, predictor.shown[""])[0, 0], predictor.constraint)
        for name, predictor in predictors.items()
    }
