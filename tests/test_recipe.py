"""The contributors' recipes for a new term and a new distance indicator, followed in a copy of the source."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("simulator", "likelihood", "sbi_pipeline", "validation", "cepheid_sbi")
USE_THE_TERM = """
import numpy as np
import cepheid_sbi as cs
from simulator.catalogue import stars_of
from validation.of_fits.residuals import residuals

wide_periods = {"mu_logP": 1.0, "sigma_logP": 0.3, "mu_OH": 0.1, "sigma_OH": 0.15, "stars": 300}
straight = cs.load_model("mw").replace({"campaigns": {"C22": False, "C27": wide_periods}})
model = straight.replace({"curvature": {"coefficient": {"normal": [0, 1], "truth": 1.0}}})
mock = cs.simulate(model)

stars = stars_of(mock, "C27")
absolute = stars["mW"] + 5 * np.log10(stars["parallax"]) - 10
assert abs(np.polyfit(stars["logP"], absolute, 2)[0] - 1) < 0.2

result = cs.fit(mock, model, progress=False)
found = result.summary["parameters"]["curvature"]
assert result.passed and abs(found["mean"] - 1) < 3.5 * found["sd"] < 0.2, result
result.save("result")
assert "curvature" in open("result/table.tex").read()

values = model.values(mock.truth)
assert residuals(model, "C27", values, stars).std() < 1.2 < residuals(straight, "C27", values, stars).std()

network = cs.train(mock, model, simulations=3000, epochs=2, progress=False)
neural = cs.infer(mock, network, reweight=False, check=False).summary["parameters"]["curvature"]
assert abs(neural["mean"] - found["mean"]) < found["sd"] and neural["sd"] < 2 * found["sd"], neural
"""
USE_THE_INDICATOR = """
from pathlib import Path

import numpy as np
import cepheid_sbi as cs
from tests.support import ladders

rng = np.random.default_rng(0)
stars, supernovae, moduli = ladders.mock_tables(rng, hosts=20, flow=5)
ladders.tully_fisher_table(moduli, rng).write("spirals.csv")
catalogue = cs.read_catalogue(stars, supernovae=supernovae, indicators={"tully_fisher": "spirals.csv"})
cs.write_catalogue(catalogue, "ladder.ecsv")
plain = cs.read_catalogue(stars, supernovae=supernovae)
without = cs.load_model(cs.propose_model(plain))
table = {"M_TF": {"normal": [-21, 0.5]}, "b_TF": {"normal": [-9, 1]}, "scatter": {"uniform": [0.05, 0.4]}}
model = without.replace({"ladder": {"tully_fisher": table}})


def assert_recovers(result, truth):
    found = result.summary["parameters"]
    for name in ("H0", "M_TF", "b_TF", "tully_fisher_scatter"):
        assert abs(found[name]["mean"] - truth[name]) < 3.5 * found[name]["sd"], (name, found[name])


result = cs.fit("ladder.ecsv", model, progress=False)
assert result.passed, result
assert_recovers(result, ladders.TRUTH | ladders.TULLY_FISHER)
assert result.draws["H0"].std() < 0.8 * cs.fit(plain, without, check=False, progress=False).draws["H0"].std()
result.save("result")
assert all(words in Path("result/report.html").read_text() for words in ("tully fisher", "b_TF"))

mock = cs.simulate(model, like=catalogue, truth={"M_TF": -20.5, "b_TF": -8.0})
assert_recovers(cs.fit(mock, model, check=False, progress=False), mock.truth)
assert cs.simulate_many(model, 3, progress=False).indicators["tully_fisher"]["magnitude"].shape[0] == 3

cs.train(catalogue, model, simulations=3000, epochs=2, progress=False).save("network")
neural = cs.infer(catalogue, "network", reweight=False, check=False).draws
for name in ("H0", "M_TF", "b_TF"):
    exact = result.draws[name]
    assert abs(neural[name].mean() - exact.mean()) < exact.std() and neural[name].std() < 2 * exact.std(), name
"""
# By the recipe's position on the page: the schema's file, the line before which the new one goes, and the script.
RECIPES = {
    "term": (0, "simulator/model/schema.py", "    campaigns: dict[", USE_THE_TERM),
    "indicator": (2, "simulator/model/ladder.py", "    hosts: Hosts =", USE_THE_INDICATOR),
}


@pytest.mark.slow
@pytest.mark.parametrize("recipe", RECIPES)
def test_an_extension_takes_one_file_and_one_line(recipe, tmp_path):
    position, schema_file, before, script = RECIPES[recipe]
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    blocks = re.findall(r"^```py ?(?:file=)?(.*)\n((?:.*\n)*?)```$", page, re.MULTILINE)
    (file, source), (_, line) = blocks[position : position + 2]
    assert f"`{schema_file}`" in page
    for package in (*PACKAGES, "tests/support"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    assert not (tmp_path / file).exists()
    (tmp_path / file).write_text(source, "utf-8")
    schema = tmp_path / schema_file
    new_import = f"from {file.removesuffix('.py').replace('/', '.')} import {line.split()[1]}"
    schema.write_text(f"{new_import}\n{schema.read_text('utf-8').replace(before, line + before)}", "utf-8")
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
