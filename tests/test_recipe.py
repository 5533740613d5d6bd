"""The contributors' recipe for a new term, followed to the letter in a copy of the source."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("simulator", "likelihood", "sbi_pipeline", "validation", "cepheid_sbi")
USE_IT = """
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


@pytest.mark.slow
def test_a_new_term_takes_one_file_and_one_line(tmp_path):
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    (file, source), (_, line) = re.findall(r"^```py ?(?:file=)?(.*)\n((?:.*\n)*?)```$", page, re.MULTILINE)
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    assert not (tmp_path / file).exists()
    (tmp_path / file).write_text(source, "utf-8")
    schema = tmp_path / "simulator/model/description.py"
    text = schema.read_text("utf-8").replace("    campaigns: dict[", f"{line}    campaigns: dict[")
    schema.write_text(f"from simulator.model.terms.curvature import Curvature\n{text}", "utf-8")
    done = subprocess.run([sys.executable, "-c", USE_IT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
