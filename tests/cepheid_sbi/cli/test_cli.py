import json
from pathlib import Path

import pytest

import cepheid_sbi as cs
from simulator.model.file import to_toml
from tests.support.models import quick


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text("utf-8"))


@pytest.mark.slow
def test_run_on_a_mock_writes_every_part(cli):
    # Without a cut the stars pile up at the distance limit, the hard case for the network's rough fit.
    Path("quick.toml").write_text(to_toml(quick()), "utf-8")
    status, printed = cli("run", "--model", "quick.toml", "--simulations", 20_000, "--out", "out")
    assert status == 0 and "NUTS NPE (raw) NPE (reweighted) Truth" in printed
    assert {"mean", "sd", "ess", "r_hat", "unit"} <= summary("out/nuts")["parameters"]["M_W"].keys()
    assert summary("out/npe-reweighted")["diagnostics"]["efficiency"] > 0.5 and summary("out")["stars"] == {"C27": 22}
    assert (
        cli("compare", "out/nuts", "out/npe-reweighted")[0] == 0 and cli("validate", "predictive", "out/nuts")[0] == 0
    )
    assert "Posterior predictive check" in Path("out/nuts/report.html").read_text("utf-8")
    assert cli("compare", "--network", "out/network", "--mocks", 5)[0] == 0
    assert "Use one of" in cli("h0", "out")[1] and not Path("out.partial").exists()


@pytest.mark.slow
def test_run_without_an_exact_likelihood_checks_by_coverage(cli):
    model = quick().replace({"campaigns": {"C27": {"cuts": {"fractional_parallax_error_max": {"at": 0.03}}}}})
    Path("cut.toml").write_text(to_toml(model), "utf-8")
    status, printed = cli("run", "--model", "cut.toml", "--simulations", 20_000, "--out", "out")
    assert (
        status == 0
        and "checked by coverage" in printed
        and summary("out/coverage")["passed"]
        and not Path("out/nuts").exists()
    )


@pytest.mark.slow
def test_a_table_without_positions_or_metallicities_gets_a_model_that_fits(cli):
    mock = cs.simulate("mock-c22", stars={"C22": 60})
    rows = zip(*(mock[key] for key in ("logP", "mW", "parallax")), strict=True)
    Path("mine.csv").write_text("logP,H_W,Plx\n" + "".join(f"{p},{m},{plx}\n" for p, m, plx in rows))
    reading = ["--column", "mW=H_W", "--column", "mW_err=0.028", "--column", "parallax_err=0.019"]
    assert cli("model", "--from", "mine.csv", "--out", "mine.toml", *reading)[0] == 0 and "REVIEW" in Path(
        "mine.toml"
    ).read_text("utf-8")
    assert cli("fit", "mine.csv", "--model", "mine.toml", *reading)[0] == 0
    zero_point = summary("results/fit")["parameters"]["M_W"]
    assert abs(zero_point["mean"] + 5.9) < 3 * zero_point["sd"] < 0.2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit sh0es --model mw-literal-cuts", "no exact likelihood, because of the cut C22."),
        ("fit nothing.csv", "nothing.csv is not a file"),
        ("fit mock.ecsv --model basline", "Did you mean 'baseline'"),
        ("fit mock.ecsv", "--anchors sh0es, or use --model mw"),
        ("fit mock.ecsv --model mw --device tpu", "no device 'tpu'"),
        ("train --model mw --device cuda:99", "no device 'cuda:99'"),
        ("fit mock.ecsv --out mock.ecsv/result", "Cannot write"),
        ("train --simulations 999999999", "between 500 and 20,000,000"),
        ("simulate --stars C22=5000000 --out big.ecsv", "between 1 and 1,000,000"),
        ("simulate --stars N4258=50000 --out big.ecsv", "between 1 and 10,000"),
        ("simulate --truth MW=1 --out x.ecsv", "Did you mean 'M_W'"),
        ("simulate --truth M_W --out x.ecsv", "not of the form"),
        ("simulate", "--overwrite"),
        ("validate bias --method npe", "needs --network"),
        ("infer mock.ecsv --network .", "not a finished network"),
        ("data show mock.ecsv --where populaton=C22", "Did you mean 'population'"),
    ],
)
def test_bad_input_exits_2_with_the_mend(cli, command, message):
    assert cli("simulate", "--model", "mw")[0] == 0
    status, printed = cli(*command.split())
    assert status == 2 and message in printed
