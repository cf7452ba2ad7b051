"""What every model supplies. `capabilities.py` has what it may add."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params


@dataclasses.dataclass(frozen=True, kw_only=True)
class Model:
    """A frozen, hashable description of a model's structure.

    Subclass it with `@dataclass(frozen=True)` and write `parameters`, `initial`, `log_likelihood`
    and, for studies, `simulate`; the rest is optional. Data are any pytree of arrays, such as a
    `NamedTuple`, and a design is a data set whose outcomes are ignored. Methods are traced, unless
    they say that they run on the host.

    Args:
        fix: maps a name (`"shape"` or `"shape[egg]"`) to its value.
        shared: names vectors whose elements are all equal.
        formulas: such as `"hazard ~ diet"`, for the parameters that have design data.
    """

    name: ClassVar[str] = "model"
    default_method: ClassVar[str] = "mle"
    _data_type: ClassVar[Any] = object  # of a family's model, its kind of `Data`

    fix: Any = ()
    shared: Any = ()
    formulas: Any = ()

    def __post_init__(self) -> None:
        try:
            fix = tuple((str(name), float(value)) for name, value in dict(self.fix or ()).items())
        except (TypeError, ValueError):
            raise ModelError("fix must map names to numbers, as in {'shape[egg]': 2}.") from None
        object.__setattr__(self, "fix", fix)
        object.__setattr__(self, "shared", as_tuple(self.shared))
        object.__setattr__(self, "formulas", as_tuple(self.formulas))

    def replace(self, **changes: Any) -> Self:
        """A copy with some options changed."""
        return dataclasses.replace(self, **changes)

    def options(self) -> list[str]:
        """The options that are not at their defaults, as text."""
        values = {f: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        return [
            f"{field.name}={value}".replace(",)", ")").replace("'", "")
            for field, value in values.items()
            if value != field.default
        ]

    def parameters(self, data: Any) -> Sequence[Parameter]:
        """What the model estimates."""
        raise ModelError(f"{self.name} has no likelihood, so it cannot use this method.")

    def initial(self, data: Any) -> Params:
        """A start for every parameter, from the data alone."""
        raise ModelError(f"{type(self).__name__} must define initial(data).")

    def log_likelihood(self, params: Params, data: Any) -> Array:
        """One term for each independent unit, (unit,). The engine applies the weights."""
        raise ModelError(f"{type(self).__name__} must define log_likelihood(params, data).")

    def simulate(self, key: Array, params: Params, design: Any) -> Any:
        """`design` with new outcomes."""
        raise ModelError(f"{self.name} has no simulator.")

    def derived(self, params: Params, design: Any) -> Mapping[str, Any]:
        """What to report beside the parameters: a `Quantity` or a plain array for each name."""
        return {}

    def weights(self, data: Any) -> Any:
        """How often each unit occurred, (unit,); 0 marks padding."""
        return getattr(data, "weight", 1.0)

    def design_data(self, data: Any) -> Mapping[str, Any]:
        """On the host: for each parameter that takes a formula, a DataFrame of its covariates.

        The other methods then get that parameter with a value for each row, on its natural scale.
        """
        return {}

    def bind(self, data: Any) -> tuple[Self, Any]:
        """On the host: settle the options that the data imply, and refuse what they contradict.

        Binding the result again must change nothing.
        """
        if self.formulas and type(self).design_data is Model.design_data:
            raise ModelError(f"{self.name} takes no formulas.")
        return self, data

    def truth(self, values: Mapping[str, Any], design: Any) -> Mapping[str, Any]:
        """The parameters that a user means by `values`, which may name others, and be traced."""
        return values


def as_tuple(names: Any) -> tuple[str, ...]:
    """One name, several or none, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names or ())
