"""The fits of several groups, as one result."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.core.mode import engine_mode
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.results.charts import Chart, side_by_side
from vitalrates.results.contrasts import Term, UnknownQuantity, contrast, sides, term_of
from vitalrates.results.drawing import draw
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part, Tabled, by_group
from vitalrates.results.style import Destination, Style

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Groups(Tabled, dict[Any, Fit]):
    """What `fit` and `sample` make of a dict of data sets: a dict of fits that can be compared."""

    def to_frame(self) -> "pd.DataFrame":
        """Every group's estimates, with a column `group`."""
        import pandas as pd

        return pd.DataFrame(
            {"group": key} | row for key, fit in self.items() for row in fit._rows()
        )

    def _term(self, name: str) -> Term:
        stem, label = stem_of(name), label_of(name)
        for group, fit in sorted(self.items(), key=lambda item: -len(str(item[0]))):
            if label == str(group) or label.startswith(f"{group},"):
                if not fit.succeeded:
                    raise ModelError(f"{group} has the status {fit.status}, and no {stem}.")
                rest = label[len(str(group)) + 1 :].strip()
                return term_of(fit, f"{stem}[{rest}]" if rest else stem)
        hint = choices_hint(label, map(str, self))
        raise UnknownQuantity(f"{name} must begin its brackets with the name of a group. {hint}")

    def contrast(self, text: str) -> Estimate:
        """As for one fit, with the group first in each name: `survival[Ash] - survival[Birch]`.

        The groups are taken to be independent.
        """
        with engine_mode():
            return contrast(text, *sides(text, self._term))

    def _parts(self, style: Style) -> list[Part]:
        return by_group("group", {str(key): fit._parts(style) for key, fit in self.items()})

    def plot(
        self, path: Destination = None, *, kind: str = "fit", at: Any = None, **options: Any
    ) -> "Figure":
        """As for one fit, with panels for each group on shared axes."""
        style = Style.of(options)
        return draw(groups_chart(self, style, kind, at), path, style)

    @property
    def warnings(self) -> list[str]:
        return [f"{key}: {text}" for key, fit in self.items() for text in fit.warnings]


def _title(group: Any, result: Any) -> str:
    """A bare number would say nothing."""
    columns = result._reading.roles.get("chosen by") if result._reading else None
    return f"{columns[-1]} = {group}" if columns and str(group)[:1].isdigit() else str(group)


def groups_chart(results: Mapping[Any, Any], style: Style, kind: str, at: Any) -> Chart:
    """Of fits, or of averages. A group without a result has no panel."""
    charts = {
        _title(key, x): x._chart(style, kind, at) for key, x in results.items() if x.succeeded
    }
    if not charts:
        raise ModelError("No group has a result to draw.")
    absent = [str(key) for key, result in results.items() if not result.succeeded]
    return side_by_side(charts, f"No result for {', '.join(absent)}." * bool(absent))
