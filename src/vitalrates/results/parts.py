"""The tables of a result: whole for the screen and JSON, and rounded for a journal."""

import html
import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from vitalrates.core.errors import check_choice
from vitalrates.core.files import write_file
from vitalrates.core.names import level_text
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.results.spreadsheet import workbook
from vitalrates.results.style import Style
from vitalrates.results.tables import format_table, printable
from vitalrates.results.typesetting import Table, html_table, latex, markdown

TABLE_ENDINGS = (".xlsx", ".tex", ".md")
Row = dict[str, Any]

_UNSHOWN = ("ess_tail", "mcse", "hpd_lower", "hpd_upper", "geweke", "is_contrast")
_LIMITS = ("lower", "upper", "bootstrap_lower", "bootstrap_upper")
_IN_UNITS = ("estimate", "median", "se", "bias", *_LIMITS)
_DECIMALS = {
    **dict.fromkeys(("ess", "parameters", "df"), 0),
    **dict.fromkeys(("aic", "aicc", "qaicc", "bic", "dic", "waic", "loo", "delta"), 2),
    **dict.fromkeys(("log_likelihood", "deviance", "pearson", "chi_square", "c_hat"), 2),
    **dict.fromkeys(("weight", "stacking_weight", "rhat", "coverage"), 3),
}
_WORDS = {
    **{name: name.upper() for name in ("se", "aic", "bic", "dic", "waic", "loo", "ess")},
    **{"aicc": "AICc", "qaicc": "QAICc", "rhat": "R-hat", "c_hat": "c-hat", "df": "df"},
    **{"name": "Quantity", "p_value": "p", "chi_square": "Chi-square", "pareto_k": "Pareto k"},
    **{"p_dic": "pD", "p_waic": "pWAIC", "p_loo": "pLOO", "loo_se": "SE of LOO"},
    **{"loo_difference_se": "SE of delta LOO", "pearson": "Pearson chi-square"},
}


class Part(NamedTuple):
    """One table. Its `own` columns are headed by a user's words, which stay as they are."""

    key: str  # in JSON
    title: str
    caption: str
    rows: Sequence[Row]
    level: float = 0.95
    own: Sequence[str] = ()
    unprinted: Sequence[str] = ()  # columns that a journal would not want

    @property
    def columns(self) -> list[str]:
        keys = dict.fromkeys(key for row in self.rows for key in row)
        filled = [key for key in keys if any(row.get(key, "") != "" for row in self.rows)]
        return [key for key in filled if key not in _UNSHOWN or key in self.own]

    def text(self) -> str:
        def heading(key: str) -> str:
            return f"{key} {100 * self.level:g}%" if key in ("lower", "upper") else printable(key)

        keys, digits = self.columns, 6 if "estimate" in self.columns else 7
        cells = (
            [row.get(key, "" if key in ("when", "note") else None) for key in keys]
            for row in self.rows
        )
        return format_table(list(map(heading, keys)), cells, digits)


def with_occasions(rows: Sequence[Row], result: Any, style: Style) -> list[Row]:
    """With a column for the user's own names of the occasions, if they have any."""
    steps = {stem: result._steps(stem, style) for stem in {stem_of(row["name"]) for row in rows}}

    def when(name: str) -> str:
        own = steps[stem_of(name)]
        parts = own and own.split(label_of(name))
        return own.names[parts[1]] if parts and own.names[parts[1]] != parts[1] else ""

    def one(row: Row) -> Row:
        items, place = list(row.items()), list(row).index("name") + 1
        return dict([*items[:place], ("when", when(row["name"])), *items[place:]])

    return list(map(one, rows))


def m_array_part(table: Mapping[str, Any], names: Sequence[str] | None) -> Part:
    """From the releases, (occasion,), and their next captures, (occasion, later occasion)."""
    released, recaptured = table["released"], table["recaptured"]
    names = names or [str(i + 1) for i in range(len(released) + 1)]
    later = [f"at {name}" for name in names[1:]]
    rows = [
        {"occasion": names[i], "released": round(released[i])}
        | {name: round(row[j]) if j >= i else None for j, name in enumerate(later)}
        | {"never": round(released[i] - sum(row))}
        for i, row in enumerate(recaptured)
    ]
    caption = "The animals released on each occasion, by when they were next caught."
    return Part("m_array", "The m-array", caption, rows, own=later)


def words_for(key: str) -> str:
    text = key.replace("c_hat", "c-hat").replace("chi_square", "chi-square").replace("_", " ")
    return _WORDS.get(key) or text[:1].upper() + text[1:]


def _at_place(value: float, place: int) -> str:
    """Rounded at the digit for 10 ** `place`."""
    size = math.floor(math.log10(abs(value))) if value else place
    if -7 <= place < 7 and size < 9:
        return f"{round(value, -place) + 0.0:.{max(-place, 0)}f}"
    return f"{value:.{min(max(size - place, 0), 9)}e}".replace("+", "")


def _place(number: float, digits: int) -> int:
    return int(f"{number:.{digits - 1}e}".partition("e")[2]) - digits + 1


def _error_place(row: Row) -> int | None:
    """That of the second digit of the standard error, or of what an interval implies for it."""
    width = (row.get("upper", math.nan) - row.get("lower", math.nan)) / 4
    errors = (x for x in (row.get("se", math.nan), width) if 0 < x < math.inf)
    return next((_place(error, 2) for error in errors), None)


def rounded(key: str, value: Any, place: int | None = None) -> str:
    if value is None or isinstance(value, str):
        return printable(value or "")
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{value}"
    if key == "p_value" or key.partition("[")[0].endswith("_p"):
        return "<0.001" if value < 0.001 else f"{value:.{2 + (value < 0.1)}f}"
    if place is None and key in _DECIMALS:
        place = -_DECIMALS[key]
    if place is None:
        place = 0 if value % 1 == 0 else min(_place(value, 3), 0)
    return _at_place(value, place)


def typeset(part: Part, style: Style) -> Table:
    """An estimate and its limits end at the second digit of its standard error."""
    keys = [key for key in part.columns if key not in part.unprinted]
    is_text = [any(isinstance(row.get(key), str) for row in part.rows) for key in keys]

    def heading(key: str) -> str:
        if key in part.own:
            return printable(style.word(key))
        return (
            f"{key.title()} {100 * part.level:g}%" if key in ("lower", "upper") else words_for(key)
        )

    def cell(row: Row, key: str) -> str:
        value = row.get(key)
        if isinstance(value, str) and key == "statistic":
            value = words_for(value)
        elif isinstance(value, str) and (key == "name" or key in part.own):
            value = style.name(value)
        elif part.key == "correlations":
            return rounded("", value, -3)
        elif key in part.own and value is not None and part.key != "statistics":
            return level_text(value if value % 1 else int(value))
        place = _error_place(row) if key in _IN_UNITS else None
        return rounded(row["statistic"] if part.key == "statistics" else key, value, place)

    rows = [[cell(row, key) for key in keys] for row in part.rows]
    return Table(list(map(heading, keys)), rows, is_text, part.title, printable(part.caption))


def with_chosen(parts: Sequence[Part], style: Style) -> list[Part]:
    """Those that have rows; in tables of estimates, only the chosen quantities and contrasts."""
    names = [row["name"] for part in parts if "estimate" in part.columns for row in part.rows]
    style.chosen(list(map(stem_of, names)), ())

    def chosen(part: Part) -> Part:
        if not (style.quantities and "estimate" in part.columns):
            return part
        rows = (
            x for x in part.rows if x.get("is_contrast") or stem_of(x["name"]) in style.quantities
        )
        return part._replace(rows=list(rows))

    return [part for part in map(chosen, parts) if part.rows]


def by_group(column: str, groups: Mapping[str, Sequence[Part]]) -> list[Part]:
    """One table of each kind, with a column for the group."""
    kinds: dict[str, dict[str, Part]] = {}
    for group, parts in groups.items():
        for part in parts:
            kinds.setdefault(part.key, {})[group] = part
    merged = []
    for own in kinds.values():
        first, taken = next(iter(own.values())), {k for x in own.values() for k in x.columns}
        name = f"{column} (group)" if column in taken else column
        rows = [{name: group} | row for group, part in own.items() for row in part.rows]
        headings = [name, *(key for part in own.values() for key in part.own)]
        if first.key == "statistics" and len(own) <= 12 and "statistic" not in own:
            across: dict[str, Row] = {}
            for row in rows:
                across.setdefault(row["statistic"], {"statistic": row["statistic"]})
                across[row["statistic"]][row[name]] = row["value"]
            rows, headings = list(across.values()), list(own)
        captions = {group: part.caption for group, part in own.items()}
        caption = first.caption
        if len(set(captions.values())) > 1:
            caption = " ".join(f"{group}: {text}" for group, text in captions.items())
        merged.append(first._replace(rows=rows, own=headings, caption=caption))
    return merged


def write_parts(path: str | PathLike[str], parts: Sequence[Part], style: Style) -> None:
    check_choice("kind of table", ending := Path(path).suffix.lower(), TABLE_ENDINGS)
    tables = [typeset(part, style) for part in with_chosen(parts, style)]
    if ending == ".xlsx":
        content = workbook(tables)
    else:
        content = "\n".join(map(latex if ending == ".tex" else markdown, tables)).encode()
    write_file(path, content, may_exist=False)


class Tabled:
    """A result that shows as tables in a notebook, and can write them for a paper."""

    def _parts(self, style: Style) -> list[Part]:
        raise NotImplementedError

    def write_table(self, path: str | PathLike[str], **options: Any) -> None:
        """Write its tables to a new .xlsx, .tex or .md file, rounded to the standard errors.

        Args:
            path: the file.
            options: `labels`, `years` and `quantities`, as for a plot.
        """
        style = Style.of(options)
        write_parts(path, self._parts(style), style)

    def _repr_html_(self) -> str:
        parts = with_chosen(self._parts(Style()), Style())
        texts = (html.escape(text) for text in getattr(self, "warnings", ()))
        warnings = (f"<p><b>Warning:</b> {text}</p>" for text in texts)
        return "".join([*(html_table(typeset(part, Style())) for part in parts), *warnings])
