"""From a fit's coordinates to its predictions, and from those to rows and tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax

from vitalrates.core.quantities import flatten_quantities
from vitalrates.core.summary import Flatness, Summary, delta_method, flagged, flags
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.results.estimates import Estimate, estimates_of

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.io.table import Table


def linearised(
    binding: Binding, rows: Any, x: Any, covariance: Any, flat: Flatness, level: float
) -> tuple[Summary, Any]:
    """The predictions at `rows`, or else the reported quantities; and their slopes in `x`."""
    layout = Layout(binding.prepared())

    def one(row: Any) -> tuple[Summary, Any]:
        def quantities(x: Any) -> Any:
            if row is None:
                return layout.report(layout.constrain(x))
            return flatten_quantities(layout.binding.predicted(layout.constrain(x), row))

        names, values = quantities(x)
        jacobian = layout.unrounded(names, values, jax.jacfwd(quantities)(x)[1])
        floor = layout.floors(names, layout.constrain(x)) if row is None else 0.0
        summary = delta_method(names, values, jacobian, covariance, level, floor)
        return flagged(summary, flags(names, values, jacobian, flat)), jacobian

    return one(None) if rows is None else jax.vmap(one)(rows)


def by_row(summaries: Summary) -> list[tuple[Estimate, ...]]:
    rows = range(len(summaries.estimate))
    return [estimates_of(jax.tree.map(lambda leaf, i=i: leaf[i], summaries)) for i in rows]


def new_table(covariates: Any) -> "Table":
    import pandas as pd

    from vitalrates.io.loading import load_table

    given = pd.DataFrame(covariates) if isinstance(covariates, dict) else covariates
    if isinstance(given, pd.DataFrame) and len(given) and not len(given.columns):
        return load_table(given.assign(row=0), as_is=True).only([])
    return load_table(given, as_is=isinstance(given, pd.DataFrame))


def predictions_frame(rows: "pd.DataFrame", found: Sequence[Sequence[Estimate]]) -> "pd.DataFrame":
    import pandas as pd

    pairs = zip(rows.to_dict("records"), found, strict=True)
    return pd.DataFrame(values | row._asdict() for values, own in pairs for row in own)
