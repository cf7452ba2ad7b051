import itertools
import time
from math import comb

import numpy as np
import pytest
from scipy import stats

from vitalrates.families.catch_curves.zero_class import older_law, zero_class


@pytest.mark.parametrize(
    ("count", "expected", "truncated"),
    [
        ([1, 3, 1, 1], (1.43676223, 0.07539278, 7 / 39), 67 / 182),
        ([20, 22, 10, 5, 2, 1], (2.62664283, 0.004311590, 0.006754103), 0.022154276),
    ],
)
def test_worked_tables(count, expected, truncated):
    found = zero_class(np.array(count), is_truncated=False)
    np.testing.assert_allclose(found[:3], expected, atol=1e-8)
    assert zero_class(np.array(count), is_truncated=True).exact_p == pytest.approx(
        truncated, abs=1e-9
    )


@pytest.mark.parametrize("limit", [1, 2, 3, 4, None])
@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_the_conditional_law_by_enumeration(n, limit):
    lists = np.array(list(itertools.product(range((limit or 9) + 1), repeat=n)))
    older, totals = np.count_nonzero(lists, axis=1), lists.sum(axis=1)
    for t in range(1, min(totals.max(), 9) + 1):
        values, counts = np.unique(older[totals == t], return_counts=True)
        m, logs = older_law(n, t, limit, 1)
        np.testing.assert_array_equal(m, values)
        np.testing.assert_allclose(np.exp(logs), counts / counts.sum(), rtol=1e-10)


@pytest.mark.parametrize("count", [[20, 22, 10, 5, 2, 1], [70, 12, 10, 5, 2, 1]])
def test_both_sides_are_hypergeometric(count):
    n, t = sum(count), count @ np.arange(6)
    law, older = stats.hypergeom(n + t - 1, n, t), n - count[0]
    found = zero_class(np.array(count), is_truncated=False)
    assert found.excess_p == pytest.approx(law.cdf(older))
    assert found.two_sided_p == pytest.approx(2 * min(law.cdf(older), law.sf(older - 1)))


def test_a_far_tail_matches_exact_integers():
    count, k = np.array([60, 170, 90, 50, 30]), 4
    n, t = int(count.sum()), int(count @ np.arange(5))

    def lists(m):
        rest = t - m
        return comb(n, m) * sum(
            (-1) ** v * comb(m, v) * comb(m + rest - v * k - 1, m - 1) for v in range(rest // k + 1)
        )

    expected = sum(map(lists, range(n - 60, n + 1))) / sum(map(lists, range(1, n + 1)))
    assert expected < 1e-12
    assert zero_class(count, is_truncated=True).exact_p == pytest.approx(expected, rel=1e-8)


def test_a_million_fish():
    count = np.round(1e6 * 0.5 ** np.arange(1, 22)).astype(int)
    count[0] -= 1500
    n, t, began = count.sum(), count @ np.arange(21), time.process_time()
    whole = zero_class(count, is_truncated=False)
    assert whole.exact_p == pytest.approx(
        stats.hypergeom.sf(n - count[0] - 1, n + t - 1, n, t), rel=1e-6
    )
    cut = zero_class(count[:7], is_truncated=True)
    assert cut.exact_p == pytest.approx(cut.normal_p, rel=0.02)
    # A limit that almost no fish would pass changes almost nothing.
    far = zero_class(np.pad(count, (0, 14)), is_truncated=True)
    assert far.exact_p == pytest.approx(whole.exact_p, rel=1e-3)
    assert time.process_time() - began < 20


@pytest.mark.parametrize(("t", "size"), [(100, 0.047), (300, 0.044)])
def test_the_size_of_the_two_sided_normal_test(t, size):
    m, logs = older_law(100, t, None, 50)
    variance = t * (t - 1) * 99 / (100 * (99 + t) ** 2 * (98 + t))
    z = (m / 100 - t / (99 + t)) / np.sqrt(variance)
    assert np.exp(logs) @ z**2 == pytest.approx(1)
    assert np.exp(logs)[np.abs(z) > stats.norm.isf(0.025)].sum() == pytest.approx(size, abs=5e-4)


def test_the_command_finds_the_first_recruited_age(command, tmp_path):
    catches = [40, 300, 800, 400, 200, 100, 50, 25, 12, 6]
    (tmp_path / "ages.csv").write_text(
        "age,catch\n" + "".join(f"{a},{c}\n" for a, c in enumerate(catches, 1))
    )
    assert "level is 3." in command("zero-class", tmp_path / "ages.csv").out


def test_the_command_passes_over_an_excess_only_if_asked(command, tmp_path):
    catches = [1400, 400, 200, 100, 50, 25, 12, 6]
    (path := tmp_path / "ages.csv").write_text(
        "age,catch\n" + "".join(f"{a},{c}\n" for a, c in enumerate(catches, 1))
    )
    assert "level is 1." in command("zero-class", path).out
    assert "level is 2." in command("zero-class", path, "--two-sided").out
