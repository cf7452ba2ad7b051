"""A table as Markdown, LaTeX or HTML, in all of which a user's labels stay text."""

import html
import re
from typing import NamedTuple

_LONG = 32  # characters in a cell, past which its column wraps
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*"},  # after a row's end they would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    is_text: list[bool]  # of each column; the others hold numbers
    title: str = ""
    caption: str = ""


def markdown(table: Table) -> str:
    def text(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", cell).replace("\n", " ")

    def line(cells: list[str]) -> str:
        return "| " + " | ".join(map(text, cells)) + " |\n"

    caption = f"**{text(table.title)}.** {text(table.caption)}".strip() + "\n\n"
    rule = "".join("|:---" if is_text else "|---:" for is_text in table.is_text) + "|\n"
    head = caption * bool(table.title) + line(table.headings) + rule
    return head + "".join(map(line, table.rows))


def latex(table: Table) -> str:
    """It needs no package. A table with a title is a float, with a caption."""

    def text(cell: str) -> str:
        return "".join(_LATEX.get(sign, sign) for sign in cell.replace("\n", " "))

    def number(cell: str) -> str:
        cell = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell.replace(" ", r"\ "))
        return "$" + cell.replace("inf", r"\infty") + "$" if cell else ""

    def line(cells: list[str], kinds: list[bool]) -> str:
        pairs = zip(cells, kinds, strict=True)
        return " & ".join(text(x) if is_text else number(x) for x, is_text in pairs) + r" \\"

    def column(j: int) -> str:
        is_long = table.title and any(len(row[j]) > _LONG for row in table.rows)
        return (r"p{0.3\linewidth}" if is_long else "l") if table.is_text[j] else "r"

    columns = "".join(map(column, range(len(table.headings))))
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        *(r"\hline", line(table.headings, [True] * len(table.headings)), r"\hline"),
        *(line(row, table.is_text) for row in table.rows),
        *(r"\hline", r"\end{tabular}"),
    ]
    if table.title:
        caption = text(f"{table.title}. {table.caption}".strip())
        lines = [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{caption}}}",
            *lines,
            r"\end{table}",
        ]
    return "\n".join([*lines, ""])


def html_table(table: Table, number: str = "") -> str:
    def line(tag: str, cells: list[str]) -> str:
        sides = ("left" if is_text else "right" for is_text in table.is_text)
        pairs = zip(cells, sides, strict=True)
        inner = (f'<{tag} style="text-align: {side}">{html.escape(x)}</{tag}>' for x, side in pairs)
        return f"<tr>{''.join(inner)}</tr>\n"

    caption = f"<b>{number}{html.escape(table.title)}.</b> {html.escape(table.caption)}"
    body = "".join(line("td", row) for row in table.rows)
    return (
        f'<p class="caption">{caption}</p>\n<div class="scroll"><table>\n'
        f"<thead>{line('th', table.headings)}</thead>\n<tbody>{body}</tbody></table></div>\n"
    )
