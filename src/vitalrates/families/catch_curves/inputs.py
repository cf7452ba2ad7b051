"""How catch curves are read on the command line."""

from pathlib import Path

from vitalrates.catalogue import Option, Reader, simulated

ADDED_UP = "Rows of the same age were added up. A formula, --by or --where keeps samples apart."

READERS = {
    "catch-curve": Reader(
        "catch_curves.reader:read",
        [Option("ages", "the ages to use (from the one after the peak)", metavar="FIRST-LAST")],
    )
}
EXAMPLES = {
    "simulated-lakes": simulated(
        Path(__file__).parent / "examples" / "simulated_lakes.csv",
        ("catch-curve",),
        "the catch at age in four lakes, with survival 0.45 to 0.62 and uneven year classes",
    )
}
