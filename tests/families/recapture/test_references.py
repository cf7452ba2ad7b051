"""A result for each likelihood. `benchmarks/recapture_references.py` takes them all."""

import pytest

from tests.families.recapture.references import REFERENCES

CHOSEN = ("geese", "mssurv", "popan by sex", "pradel", "Mb", "mixture", "huggins", "condition")
CHOSEN += ("shelducks", "seber", "robust")


@pytest.mark.parametrize("name", CHOSEN)
def test_field_data_give_the_reference_results(name, field, command, tmp_path):
    result = command(*REFERENCES[name].arguments(field, tmp_path))
    assert result.json["status"] == "ok"
    assert not {key: gap for key, gap in REFERENCES[name].gaps(result.json).items() if gap > 1}
