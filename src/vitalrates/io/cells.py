"""The many spellings of a number, a date and a missing value."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

MISSING = frozenset(
    "|na|n/a|n.a.|nan|null|none|nil|nd|missing|#n/a|<na>|?|.|-|--|\u2013|\u2014|\\n".split("|")  # noqa: SIM905
)

UNCOMPUTED = "#FORMULA!"  # stands for a formula whose value the workbook does not hold
_ERRORS = re.compile(r"#(VALUE!|REF!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|WERT!|VALEUR!)|#{4,}")
_BLANKS = ("", "NA", "N/A", "#N/A", "NaN")
# Where a column holds labels, each of these could be one.
_POSSIBLE_LABELS = re.compile(r"(?i:none|nil|nd|missing)|Na|Nan")

_SPACED = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2009\u2019](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"[T :]+(\d{1,2}):(\d{2})(?::(\d{2}(?:\.\d+)?))? *([ap]m)? *(?:z|utc)?"
    r"(?:([+-])(\d\d):?(\d\d)?)?$",
    re.I,
)
ZONE = re.compile(r"(utc|gmt) ?([+\-\u2212] ?\d\d?(:?\d\d)?)?", re.I)
_GENOTYPE = re.compile(r"(?:([a-z])/?\1)+")


def label_key(text: str) -> str:
    """What the spellings of one label share. Case tells only genotypes apart, as Aa from aa."""
    packed = "".join(unicodedata.normalize("NFKC", text).split())
    return packed if _GENOTYPE.fullmatch(packed.casefold()) else packed.casefold()


class Ambiguous(ValueError):
    """The text has two readings."""


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def is_blank(text: str) -> bool:
    """Whether it is missing even as a code: "-" may be the cause of death of a survivor."""
    return text in _BLANKS


def is_missing_label(text: str) -> bool:
    return is_missing(text) and not _POSSIBLE_LABELS.fullmatch(text)


def fault_of(text: str) -> str | None:
    """The message for a cell in which a spreadsheet has no value."""
    if text == UNCOMPUTED:
        return "the formula has no saved value. Open the workbook in a spreadsheet, and save it."
    if _ERRORS.fullmatch(text):
        return f"{text} is a spreadsheet's error. Correct the cell."
    return None


def _tidy(text: str) -> str:
    return _SPACED.sub("", text).replace("\u2212", "-")


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells show beyond doubt."""
    marks = set()
    for text in texts:
        if "." in text or "," in text:
            readings = [mark for mark, form in _FORMS.items() if form.fullmatch(_tidy(text))]
            marks.update(readings if len(readings) == 1 else [])
    return marks


def could_be_either(text: str) -> bool:
    """Whether the text, like 1,234, is a number under both decimal marks."""
    return bool(_EITHER.fullmatch(_tidy(text)))


def parse_number(text: str, marks: str = ".,") -> float | None:
    """The number under the first of the decimal `marks` that reads it, or None."""
    text = _tidy(text)
    for mark in marks:
        if _FORMS[mark].fullmatch(text):
            value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
            return value if math.isfinite(value) else None
    return None


def _split_date(text: str) -> tuple[list[str], float]:
    """A date's three parts, and the time of day as a fraction."""
    fraction = 0.0
    if clock := _CLOCK.search(text):
        hour, half = int(clock[1]), (clock[4] or "").lower()
        hour = hour % 12 + 12 * (half == "pm") if half else hour
        if hour > 23 or int(clock[2]) > 59:
            return [], 0.0
        fraction = (hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600) / 24
        text = text[: clock.start()]
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", text.lower())
    if digits := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return list(digits.groups()), fraction
    return re.findall(r"\d+|[^-/., \d]+", text), fraction


def utc_offset(text: str) -> float:
    """In days, of a date and time; 0 if it states none."""
    clock = _CLOCK.search(text)
    if not (clock and clock[5]):
        return 0.0
    return int(f"{clock[5]}1") * (int(clock[6]) + int(clock[7] or 0) / 60) / 24


def date_orders(texts: Iterable[str]) -> set[str]:
    """Which of "dmy" and "mdy" these cells show beyond doubt."""
    orders = set()
    for text in texts:
        parts = _split_date(text)[0]
        if len(parts) == 3 and all(p.isdecimal() for p in parts) and len(parts[0]) <= 2:
            orders |= {
                order for order, p in zip(("dmy", "mdy"), parts, strict=False) if int(p) > 12
            }
    return orders


def parse_date(text: str, order: str | None) -> float | None:
    """Days since 30 December 1899, as Excel counts them, or None. Raises `Ambiguous`."""
    parts, fraction = _split_date(text)
    if len(parts) != 3:
        return None
    named = [i for i, part in enumerate(parts) if part[:3] in _MONTHS]
    if named:
        parts[named[0]] = str(_MONTHS.index(parts[named[0]][:3]) + 1)
    if not all(part.isdecimal() and len(part) <= 4 for part in parts):
        return None
    if len(parts[0]) == 4:
        order = "ymd"
    elif named:
        order = "mdy" if named[0] == 0 else "dmy"
    elif order is None and int(parts[0]) != int(parts[1]):
        raise Ambiguous(text)
    year, month, day = (int(parts[(order or "dmy").index(letter)]) for letter in "ymd")
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    try:
        return (datetime.date(year, month, day) - datetime.date(1899, 12, 30)).days + fraction
    except ValueError:
        return None


def is_serial_date(days: Any) -> Any:
    """Whether numbers are a spreadsheet's dates, from 1954 to 2119. No study has such days."""
    return (days > 20_000) & (days < 80_000)
