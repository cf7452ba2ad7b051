"""What a figure shows, apart from its drawing, so that any can be panelled or written out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from vitalrates.core.quantities import label_of, stem_of
from vitalrates.results.estimates import Estimate
from vitalrates.results.style import Steps, Style, in_words

if TYPE_CHECKING:
    import pandas as pd

MOST_PANELS = 48


class Axis(NamedTuple):
    """Panels with the same axis share its range."""

    key: str  # by which a user renames it
    label: str
    is_log: bool = False
    limits: tuple[float | None, float | None] = (None, None)
    is_whole: bool = False  # it has ticks only at whole numbers

    @classmethod
    def of(cls, quantity: str, **options: Any) -> "Axis":
        return cls(quantity, in_words(quantity), **options)

    @classmethod
    def along(cls, steps: Steps) -> "Axis":
        return cls(steps.axis.lower(), steps.axis)


@dataclass(frozen=True)
class Series:
    """Limits are a band around a line, and bars through points. Texts for `x` are categories."""

    kind: Literal["line", "steps", "points", "joined", "bars"]
    x: Any
    y: Any
    lower: Any = None
    upper: Any = None
    name: str = ""  # series of one name share their colour, and their entry in the legend
    what: str = "estimate"  # for the table of plotted values
    is_dashed: bool = False  # or, of points, hollow


@dataclass(frozen=True)
class Panel:
    series: Sequence[Series]
    x: Axis
    y: Axis
    title: str = ""
    height: float = 1.0
    shaded: tuple[float, float] | None = None  # a range of y
    categories: Sequence[str] = ()  # their order, where the series do not show it


@dataclass(frozen=True)
class Chart:
    panels: Sequence[Panel]
    caption: str
    note: str = ""  # under the figure itself
    columns: int | None = None

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        frames = [
            pd.DataFrame(
                {"panel": number, "title": panel.title, "series": one.name, "what": one.what}
                | {"x_variable": panel.x.key, "x": one.x, "y_variable": panel.y.key, "y": one.y}
                | {"lower": one.lower, "upper": one.upper}
            ).astype({"lower": float, "upper": float})
            for number, panel in enumerate(self.panels, 1)
            for one in panel.series
        ]
        return pd.concat(frames, ignore_index=True)


def interval_words(level: float) -> str:
    return f"{100 * level:g}% intervals"


def of_rows(kind: Any, x: Any, rows: Sequence[Any], **options: Any) -> Series:
    """From rows that have an estimate and limits."""
    y, lower, upper = np.array([(r.estimate, r.lower, r.upper) for r in rows], float).T
    return Series(kind, x, y, lower, upper, **options)


def points_panel(stem: str, rows: Sequence[Estimate], steps: Steps | None) -> Panel:
    """Along the steps, with a series for each class; or else with a place for each row."""
    labels, y = [label_of(row.name) for row in rows], Axis.of(stem)
    parts = [steps and steps.split(label) for label in labels]
    if steps is None or not any(parts):
        return Panel([of_rows("points", labels, rows)], Axis(f"{stem} classes", ""), y)
    classes: dict[str, dict[str, Estimate]] = {}
    for part, row in zip(parts, rows, strict=True):
        if part:  # the others, such as `survival[dry=1]`, repeat the rates of some steps
            classes.setdefault(part[0], {})[steps.names[part[1]]] = row
    series = [
        of_rows("joined", list(own), list(own.values()), name=k) for k, own in classes.items()
    ]
    order = [name for name in steps.names.values() if any(name in own for own in classes.values())]
    return Panel(series, Axis.along(steps), y, categories=order)


def points_chart(
    estimates: Iterable[Estimate],
    steps: Callable[[str], Steps | None],
    style: Style,
    level: float,
    usual: Sequence[str] = (),
) -> Chart:
    """A panel for each `usual` kind of quantity. Without those, for every kind."""
    kinds: dict[str, list[Estimate]] = {}
    for row in estimates:
        if ":" in row.name.partition("[")[0]:  # coefficients, by their parameter
            stem, _, term = row.name.partition(":")
            row = row._replace(name=f"{stem} coefficient[{term}]")
        kinds.setdefault(stem_of(row.name), []).append(row)
    usual = [stem for stem in usual if stem in kinds] or list(kinds)
    panels = []
    for stem in style.chosen(list(kinds), usual):
        # A mean over the classes is none of them.
        rows = [row for row in kinds[stem] if label_of(row.name)] or kinds[stem]
        panels.append(points_panel(stem, rows, steps(stem)))
    return Chart(panels, f"Estimates with {interval_words(level)}.")


def side_by_side(charts: Mapping[str, Chart], remark: str, *, shares_axes: bool = True) -> Chart:
    """The groups' charts as one, with each panel named for its group."""
    panels = [
        replace(panel, title=": ".join(filter(None, [group, panel.title])), height=1.0)
        for group, chart in charts.items()
        for panel in chart.panels
    ]
    if not shares_axes:
        panels = [
            replace(p, x=p.x._replace(key=p.title), y=p.y._replace(key=p.title)) for p in panels
        ]
    first, sizes = next(iter(charts.values())), {len(chart.panels) for chart in charts.values()}
    columns = max(sizes) if sizes in ({2}, {3}, {4}) else None
    notes = {group: chart.note for group, chart in charts.items() if chart.note}
    is_common = len(set(notes.values())) < 2
    note = first.note if is_common else " ".join(f"{group}: {x}" for group, x in notes.items())
    caption = f"{first.caption} Each group was fitted alone."
    return Chart(panels, caption, f"{note} {remark}".strip(), columns)
