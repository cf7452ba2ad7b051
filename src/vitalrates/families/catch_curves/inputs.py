"""How catch curves are read on the command line."""

from vitalrates.catalogue import Option, Reader

ADDED_UP = "Rows of the same age were added up. A formula, --by or --where keeps samples apart."

READERS = {
    "catch-curve": Reader(
        "catch_curves.reader:read",
        [Option("ages", "the ages to use (from the one after the peak)", metavar="FIRST-LAST")],
    )
}
