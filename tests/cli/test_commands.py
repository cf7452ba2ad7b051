import pandas as pd
import pytest

from vitalrates import registry

pytestmark = pytest.mark.xdist_group("stage references")  # they share compiled programs
NEMATODE = ("stages", "--example", "nematode")


def test_fit_prints_a_table_warns_on_standard_error_and_plots(command, tmp_path):
    result = command("fit", *NEMATODE, "--plot", tmp_path / "fit.png")
    assert result.status == 0
    assert "mean_duration[egg]    44.0138" in result.out
    assert "overdispersion" in result.err
    assert "warning" not in result.out.lower()
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_json_follows_the_contract(command):
    result = command("fit", *NEMATODE, "--json")
    head = {key: result.json[key] for key in ("schema", "model", "method", "status")}
    assert head == {"schema": 1, "model": "stages", "method": "mle", "status": "ok"}
    row = result.estimates["shape[egg]"]
    assert [row[key] for key in ("estimate", "se", "lower", "upper")] == pytest.approx(
        [1.92, 0.29, 1.43, 2.58], abs=0.005
    )


def test_simulate_then_fit_by_group(command, tmp_path):
    for name, times, mean in (("cold", "1:9:10", 3), ("warm", "0.5:4:8", 1)):
        flags = (
            "--times",
            times,
            "--animals",
            500,
            "--mean-duration",
            mean,
            "--out",
            tmp_path / name,
        )
        assert command("simulate", "stages", *flags).status == 0
    frames = [pd.read_csv(tmp_path / name).assign(room=name) for name in ("cold", "warm")]
    pd.concat(frames).to_csv(tmp_path / "both.csv", index=False)
    fits = command("fit", "stages", tmp_path / "both.csv", "--by", "room", "--json").json
    assert [(fit["group"], fit["df"]) for fit in fits] == [("cold", 24), ("warm", 18)]
    for fit, mean in zip(fits, (3, 1), strict=True):
        row = next(row for row in fit["estimates"] if row["name"] == "mean_duration[stage2]")
        assert abs(row["estimate"] - mean) < 4 * row["se"]
    assert "already exists" in command("simulate", "stages", "--out", tmp_path / "cold").err


def test_compare(command):
    result = command("compare", *NEMATODE, "--versus", "--shared", "shape", "--json")
    assert [row["model"] for row in result.json["models"]] == ["(defaults)", "--shared shape"]
    assert result.json["tests"][0]["df"] == 2
    assert set(result.json) >= {"schema", "criterion", "models", "tests", "averaged", "warnings"}
    assert set(result.json["models"][0]) >= {"aic", "aicc", "qaicc", "bic", "delta", "weight"}


def test_study(command, optimised):
    result = command("study", "stages-constant", "--replicates", 512, "--json")
    assert (result.status, result.json["replicates"]) == (0, 512)
    for row in result.json["performance"]:
        assert (row["scenario"], row["method"], row["failed"]) == ("stages-constant", "mle", 0)
        assert abs(row["coverage"] - 0.95) < 4 * (0.95 * 0.05 / 512) ** 0.5


def test_a_failed_fit_exits_with_1(command, tmp_path):
    (tmp_path / "gap.csv").write_text("time,a,b,c\n1,9,0,1\n2,5,0,5\n3,1,0,9\n")
    result = command(
        "fit",
        "stages",
        tmp_path / "gap.csv",
        "--fix",
        "shape=2",
        "--method",
        "laplace-matching",
        "--json",
    )
    assert (result.status, result.json["status"]) == (1, "failed")


def test_examples_lists_everything(command):
    listed = command("examples").out
    assert all(name in listed for name in (*registry.examples(), *registry.studies()))


@pytest.mark.parametrize("model", registry.MODELS)
@pytest.mark.parametrize("verb", ["fit", "compare", "select"])
def test_every_model_has_help(verb, model, command):
    result = command(verb, model, "--help")
    assert (result.status, "--column" in result.out) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "stages"), "either a FILE"),
        (("fit", "stages", "absent.csv"), "Cannot read absent.csv"),
        (("fit", "stage"), "invalid choice"),
        (("fit", "stages", "--example", "nematod"), "Did you mean nematode"),
        (("fit", *NEMATODE, "--fix", "shape"), "NAME=VALUE"),
        (("fit", *NEMATODE, "--fix", "shape=two"), "numbers"),
        (("fit", *NEMATODE, "--shared", "shapes"), "Did you mean shape"),
        (("fit", *NEMATODE, "--prior", "shape=Gamma(2, 1)"), "is for MCMC"),
        (("fit", *NEMATODE, "--method", "laplace-matching"), "--fix shape=2"),
        (("fit", *NEMATODE, "--plot", "no/such/folder.png"), "folder that exists"),
        (("study", "stages-constant", "--replicates", "0"), "whole number"),
        (("study", "stages-constant", "--methods", "mle,nutz"), "Did you mean nuts"),
    ],
)
def test_bad_usage_exits_with_2(arguments, message, command):
    result = command(*arguments)
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_a_grid_from_a_printed_specification_is_stored_and_its_data_rebuilt(
    command, tmp_path, optimised
):
    spec, folder = tmp_path / "study.toml", tmp_path / "results"
    spec.write_text(command("study", "stages-constant", "--print-spec").out + "shape = [1.5, 2]\n")
    result = command("study", spec, "--replicates", 128, "--out", folder, "--json")
    assert [row["scenario"] for row in result.json["statuses"]] == [
        "stages-constant shape=1.5",
        "stages-constant shape=2",
    ]
    assert command("summarise", folder, "--json").json == result.json

    chosen = ("--scenario", "stages-constant shape=1.5", "--out", tmp_path / "one.csv")
    assert command("replicate", folder, 17, *chosen).status == 0
    stored = pd.read_parquet(min((folder / "chunks").iterdir())).query("replicate == 17").iloc[0]
    refitted = command("fit", "stages", tmp_path / "one.csv", "--json").estimates[stored["name"]]
    assert refitted["estimate"] == pytest.approx(stored["estimate"], rel=1e-5)


def test_doctor(command):
    result = command("doctor")
    assert (result.status, result.out.split()[-1]) == (0, "ok")
