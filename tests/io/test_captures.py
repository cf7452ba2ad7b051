import numpy as np
import pandas as pd
import pytest

import vitalrates as vr

HISTORIES = pd.DataFrame({"ch": ["0110", "1011", "1100", "0011"], "freq": [3, 2, -1, 4]})
COLUMNS = pd.DataFrame(map(list, HISTORIES.ch), columns=list("abcd")).assign(freq=HISTORIES.freq)
FORMS = {
    "lost zeros": (HISTORIES.astype(int), {"occasions": 4}),
    "named columns": (COLUMNS, {"occasions": list("abcd")}),
    "numbered columns": (COLUMNS.set_axis(["y1", "y2", "y3", "y4", "freq"], axis=1), {}),
    "inp": (
        "0110 3 0 .1;1011 0 2 .2;1100 -1 0 .3;0011 4 0 .4;",
        {"groups": "mf", "covariates": "x"},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_both_families_read_every_form_alike(form, tmp_path):
    source, options = FORMS[form]
    if isinstance(source, str):
        (tmp_path / "in.inp").write_text(source)
        source = tmp_path / "in.inp"
    pd.testing.assert_frame_equal(vr.telemetry.read(source, **options).to_frame(), HISTORIES)
    captures = vr.tagging.read_captures(source, **options)
    np.testing.assert_array_equal(
        [captures.caught, captures.released], [[3, 4, 9, 6], [3, 3, 9, 6]]
    )


def test_tag_returns_are_pooled_by_what_the_formula_uses_and_simulations_stay_simulated():
    frame = pd.DataFrame({"ch": ["1100", "1000", "1001", "0011"], "freq": 50, "sex": list("mmff")})
    data = vr.tagging.read_returns(frame)
    bound = vr.tagging.TagReturn().bind(data)[1]
    assert bound.pooled().released.tolist() == [150, 50]
    by_sex = vr.tagging.TagReturn(formulas="recovery ~ sex")
    assert by_sex.bind(bound)[1].pooled().released.tolist() == [50, 100, 50]
    simulated = vr.simulate(by_sex, {"survival": 0.5, "recovery": [-30, 0]}, data)
    assert by_sex.bind(simulated)[1].recovered.sum() == 0
