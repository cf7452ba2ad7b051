"""The values are those that R2ucare's manual and paper print."""

import numpy as np
import pytest

from vitalrates.inference.capture_tests import capture_test_warnings, capture_tests
from vitalrates.recapture import read

NAMES = ("3.SR", "3.SM", "2.CT", "2.CL", "total")


def statistics(path, **options):
    data = read(path, "popan", **options)
    return capture_tests(data.seen, data.weight, np.zeros(len(data.weight)))


@pytest.mark.parametrize(
    ("sex", "expected", "z", "first"),
    [
        ("F", [4.985, 5, 2.041, 3, 3.25, 4, 0, 0, 10.276, 12], [1.428, -0.901], [0.858, 3.586]),
        ("M", [6.778, 5, 0, 2, 4.284, 2, 0, 0, 11.062, 9], [-1.530, -1.035], [0.257, 1.668]),
        (None, [65.414, 29, 22.977, 25, 64.451, 31, 27.888, 30, 180.73, 115], [5.037, -5.641], []),
    ],
)
def test_dippers_and_wolves(field, sex, expected, z, first):
    if sex:
        found = statistics(field / "telemetry/dipper.inp", groups=["M", "F"], where={"group": sex})
    else:
        found = statistics(field / "recapture/wolf.inp")
    tests = found["fit_tests"]
    assert [tests[name][key] for name in NAMES for key in ("chi_square", "df")] == expected
    assert [tests["3.SR"]["z"], tests["2.CT"]["z"]] == pytest.approx(z, abs=1e-3)
    assert tests["3.SR"]["components"][: len(first)] == first
    warnings = list(capture_test_warnings(found, ()))
    assert len(warnings) == (0 if sex else 2)
    assert len(list(capture_test_warnings(found, ("tsm",)))) == len(warnings) // 2


def test_an_animal_that_is_not_released_is_not_counted_as_never_seen_again():
    seen = np.array([[1, 1, 1], [1, 1, 0], [0, 1, 1], [0, 1, 0], [0, 1, 0]], bool)
    kept, lost = (
        capture_tests(seen, np.array([30, 10, 15, 5, last]), np.zeros(5))["fit_tests"]["3.SR"]
        for last in (40, -40)
    )
    assert (lost["chi_square"], lost["df"]) == (0, 1)
    assert kept["chi_square"] == pytest.approx(100 * (30 * 45 - 150) ** 2 / 40 / 60 / 45 / 55, 1e-4)
    assert kept["z"] > 0


def test_the_dippers_by_occasion(field):
    female, male = (
        statistics(field / "telemetry/dipper.inp", groups=["M", "F"], where={"group": sex})
        for sex in "FM"
    )
    tests = female["fit_tests"]
    assert tests["3.SR"]["components"] == [0.858, 3.586, 0.437, 0.103, 0.001]
    assert tests["3.SM"]["components"] == [1.542, 0, 0.499, 0, 0]
    assert tests["2.CT"]["components"] == [0, 0, 0, 3.25]
    assert tests["total"]["p_value"] == pytest.approx(0.592, abs=5e-4)
    assert male["fit_tests"]["3.SR"]["components"] == [0.257, 1.668, 3.946, 0.218, 0.689]
