from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs
from simulator.support.tasks import stream
from tests.support.gaia_like import TRUTH

ERRORS = {"M_W": 0.03, "b_W": 0.04, "Z_W": 0.1}


@pytest.fixture(scope="module")
def calibration():
    """A stored result, with draws of a relation whose errors are known."""
    stored = cs.load_result(Path(__file__).parents[2] / "formats" / "1" / "result")
    rng = stream(0, "calibration")
    draws = {name: rng.normal(TRUTH[name], error, (1, 8000)) for name, error in ERRORS.items()}
    count = len(stored.catalogue)
    columns = {"logP": np.linspace(0.3, 2, count), "OH": np.linspace(-0.5, 0.3, count)}
    catalogue = replace(
        stored.catalogue, columns=stored.catalogue.columns | columns, band="G", magnitude="G − 1.90 (BP − RP)"
    )
    summary = stored.summary | {"passed": True, "warnings": []}
    return replace(stored, summary=summary, _by_chain=draws, catalogue=catalogue)
