from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vitalrates.core.errors import ModelError
from vitalrates.design.priors import parse_prior
from vitalrates.design.regression import build_regression

FRAME = pd.DataFrame(
    {"x": [1.0, 2, 4, 8, 9], "diet": pd.Categorical(list("abcab")), "body mass": [2.0, 1, 3, 5, 4]}
)


def test_terms_and_new_covariates():
    regression, matrix = build_regression("diet + log(x) + center(`body mass`)", FRAME)
    assert regression.terms[:4] == ("Intercept", "diet[b]", "diet[c]", "log(x)")
    assert regression.groups[:4] == ("1", "diet", "diet", "log(x)")
    np.testing.assert_allclose(matrix.matrix[2], [1, 0, 1, np.log(4), 0], atol=1e-15)
    np.testing.assert_allclose(regression.encode(FRAME.iloc[[3]]).matrix, matrix.matrix[[3]])
    with pytest.raises(ModelError, match="Cannot evaluate"):
        regression.encode(FRAME.assign(diet="z"))


@pytest.mark.parametrize(
    "terms",
    [
        "print(x)",
        "I(x.__class__)",
        "{__import__('os').getcwd()}",
        "I([y for y in x])",
        "I((lambda: x)())",
        "np.log(x)",
        "log(x, x)",
        "I(x * 9**9**9)",
        "I(x == 'a' * 10**9)",
        "poly(x, 10**6)",
        "(x + diet)**50",
        "x | diet",
        "x +",
        "log(x - 1)",
        "weight",
    ],
)
def test_formulas_that_are_refused(terms):
    with pytest.raises(ModelError):
        build_regression(terms, FRAME)


PIECES = [
    "x",
    "diet",
    "log(",
    "I(",
    "poly(",
    "C(",
    "Gamma(",
    "low=",
    "2",
    "0",
    "1e999",
    *"()+-*:/^,`{}[]'~. ",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_gives_a_result_or_our_error(text):
    with suppress(ModelError):
        assert np.isfinite(build_regression(text, FRAME)[1].matrix).all()
    with suppress(ModelError):
        assert parse_prior(text).batch_shape == ()
