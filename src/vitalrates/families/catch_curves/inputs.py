"""How catch curves are read on the command line."""

from vitalrates.catalogue import Option, Reader

READERS = {
    "catch-curve": Reader(
        "catch_curves.reader:read",
        [Option("ages", "the ages to use (from the one after the peak)", metavar="FIRST-LAST")],
    )
}
