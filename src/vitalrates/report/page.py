"""One HTML page, which needs no network. Users' text is escaped."""

import base64
import io
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from vitalrates.core.version import __version__
from vitalrates.results.tables import printable
from vitalrates.results.typesetting import Table, html_table

DPI = 150


class Picture(NamedTuple):
    image: str  # a PNG in base 64
    width: float  # inches
    caption: str

    @classmethod
    def of(cls, plot: Callable[[Any], Any], caption: str) -> "Picture":
        figure = plot(buffer := io.BytesIO())
        return cls(base64.b64encode(buffer.getvalue()).decode(), figure.get_figwidth(), caption)


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    warnings: Sequence[str] = ()
    items: Sequence[Table | Picture] = ()
    references: Sequence[str] = ()


def page(title: str, sections: Sequence[Section], command: str) -> str:
    tables, figures = itertools.count(1), itertools.count(1)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["printable"] = printable
    template = environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8"))
    return template.render(
        title=title,
        sections=sections,
        command=command,
        version=__version__,
        table=lambda one: html_table(one, f"Table {next(tables)}. "),
        figure=lambda: next(figures),
    )
