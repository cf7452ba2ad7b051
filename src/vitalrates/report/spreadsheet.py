"""Tables as CSV that a spreadsheet opens as data."""

from typing import Any


def _inert(value: Any) -> Any:
    """A label from a user's file must not be run as a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        else value
    )


def csv_text(frame: Any) -> str:
    return frame.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
