"""A network for the model that is proposed for a Gaia sample."""

import tomllib

import numpy as np
import pytest

import cepheid_sbi as cs
from tests.support.gaia_like import gaia_like

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("conditional network")]


@pytest.fixture(scope="module")
def stars():
    return cs.read_catalogue(gaia_like(200, np.random.default_rng(0), overtones=0.3))


@pytest.fixture(scope="module")
def network(stars, tmp_path_factory):
    model = cs.load_model(tomllib.loads(cs.propose_model(stars)))
    assert (
        model.outliers and model.sky_errors and model.overtones and {"OH_gradient", "f_OH"} <= model.parameters.keys()
    )
    cs.train(stars, model, progress=False).save(folder := tmp_path_factory.mktemp("stored") / "network")
    return cs.load_network(folder)


def test_it_is_calibrated(network):
    check = cs.validate_coverage(network=network, mocks=300, progress=False)
    assert check.passed and not check.summary["inconclusive"], check
    assert all(control["failed"] for control in check.summary["diagnostics"]["controls"].values())


def test_it_agrees_with_nuts_raw_and_reweighted(stars, network):
    """NUTS takes as many draws as `run` gives its reference, since a plain fit's widths have an error of 2%."""
    exact = cs.fit(stars, network.model, draws=5000, progress=False)
    for reweight in (False, True):
        result = cs.infer(stars, network, reweight=reweight)
        assert result.passed and cs.compare(exact, result).passed, result


def test_it_refuses_other_stars(network):
    with pytest.raises(cs.InputError, match="stars"):
        cs.infer(cs.read_catalogue(gaia_like(200, np.random.default_rng(1), overtones=0.3)), network)
