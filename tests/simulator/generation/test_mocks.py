import numpy as np
import pytest
from scipy import stats

import cepheid_sbi as cs
from simulator.design import make_design
from simulator.galaxy import disc
from simulator.galaxy.dust import load_dust
from simulator.generation import mocks
from simulator.generation.candidates import CandidateSource
from simulator.generation.positions import Envelope
from tests.support.brute_force import arm_gaps, brute_force
from tests.support.models import VARIANTS, c22_with, c27_with

CASES = {
    "C22": (c22_with(), {}),
    "C27": (c27_with(), {}),
    "mostly too bright": (c27_with(), {"C27.mu_logP": 1.3, "C27.sigma_logP": 0.15, "C27.sigma_int": 0.2}),
    "mostly too faint": (c22_with(cuts={"logP_min": False}, mW_err={"median": 0.2}), {"C22.mW_max": 6.0}),
    "noisy": (c27_with(parallax_err={"median": 0.1, "spread": 0.6}), {"f_parallax": 1.5, "parallax_offset": 60}),
    "spiral": (c22_with().replace({"galaxy": {"arms": {"f_arm": 0.9, "sigma_arm": 0.25}}}), {}),
    "volume": (cs.load_model("mock-c22"), {}),
    "literal C22": (cs.load_model("mw-literal-cuts-incomplete").replace({"campaigns": {"C27": False}}), {}),
    "literal C27": (cs.load_model("mw-literal-cuts").replace({"campaigns": {"C22": False}}), {}),
    "precise": (c22_with(cuts={"fractional_parallax_error_max": {"at": 0.05}}), {}),
    **{name: (VARIANTS[name], {}) for name in ("sharp", "upper", "two-sided", "faint")},
}


def smallest_p_value(model, truth, brute_truth=None):
    (name,) = model.campaigns
    ours = cs.simulate(model, stars={name: 20_000}, truth=truth)
    extinction = model.dust and load_dust(model.dust).extinction
    errors, values = make_design(model)[name].errors, model.values(brute_truth or truth)
    theirs, _ = brute_force(model, name, errors, values, 4_000_000, np.random.default_rng(1), extinction)
    assert len(theirs["l"]) > 1500

    def views(stars):
        return [
            *(stars[key] for key in theirs if key != "distance"),
            stars["parallax"] * 10 ** (0.2 * (stars["mW"] + 3.3 * stars["logP"])),
        ]

    return min(stats.ks_2samp(a, b).pvalue for a, b in zip(views(ours), views(theirs), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_samples_match_brute_force_rejection(case):
    assert smallest_p_value(*CASES[case]) > 0.01 / (9 * len(CASES))


def test_brute_force_exposes_a_small_change():
    assert smallest_p_value(c27_with(), {}, {"M_W": -5.89}) < 1e-6


@pytest.mark.parametrize("shape", [{}, {"scale_length": 0.8, "scale_height": 0.7}, {"geometry": "volume"}])
def test_the_envelope_lies_above_the_density_even_past_the_galactic_centre(shape):
    galaxy, rng = c22_with().replace({"galaxy": shape}).galaxy, np.random.default_rng(0)
    envelope = Envelope(galaxy, (0.1, 20))
    shell, sector = (rng.integers(size, size=500_000) for size in envelope.log_peak.shape)
    l = 2 * np.pi * (sector + rng.random(len(shell))) / envelope.log_peak.shape[1]
    b = np.pi / 2 * rng.uniform(-1, 1, len(shell)) ** 5  # mostly near the plane, where the two are closest
    density = disc.log_disc_density(galaxy, envelope.draw_distances(shell, rng), np.cos(l) * np.cos(b), np.sin(b))
    room = envelope.log_peak[shell, sector] - envelope.decay[shell] * abs(np.sin(b)) - density
    assert -1e-8 < room.min() < 1e-3


def test_each_catalogue_of_a_batch_follows_its_own_parameters():
    model, limits = c22_with(), np.tile([0.15, 0.55], 100)
    made = mocks.simulate(model, make_design(model), {"C22.parallax_min": limits}, np.random.default_rng(0))
    for start in (0, 1):
        alone = cs.simulate(model, stars={"C22": 5000}, truth={"C22.parallax_min": limits[start]})
        assert stats.ks_2samp(made.stars["C22"]["parallax"][start::2].ravel(), alone["parallax"]).pvalue > 0.005


def test_seeds_repeat_and_differ():
    first, again, other = (cs.simulate(seed=seed)["mW"] for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.any(first == other)


def test_a_fixed_parent_gives_the_papers_sample_sizes():
    for preset, name, expected in (("mock-c22", "C22", 47), ("mock-c27", "C27", 26)):
        model, rng = cs.load_model(preset), np.random.default_rng(0)
        counts = (
            mocks.simulate(model, make_design(model), mocks.at_truth(model, {}, 300, rng), rng)
            .stars[name]["valid"]
            .sum(axis=1)
        )
        assert abs(counts.mean() - expected) < 1.5 and counts.std() > 3


def test_a_hopeless_point_costs_a_bounded_effort_and_is_reported(monkeypatch):
    model, drawn, original = c27_with(), [], CandidateSource.selected
    monkeypatch.setattr(
        CandidateSource, "selected", lambda self, row, rng: drawn.append(len(row)) or original(self, row, rng)
    )
    given = {"C27.mu_logP": np.array([0.7, 2.5]), "C27.sigma_logP": np.array([0.2, 0.01])}
    assert mocks.simulate(model, make_design(model), given, np.random.default_rng(0)).filled.tolist() == [True, False]
    assert sum(drawn) < mocks.MAX_CANDIDATES_PER_STAR * 42
    with pytest.raises(cs.InputError, match="almost no star passes"):
        cs.simulate(model, truth={"mu_logP": 2.5, "sigma_logP": 0.01})


def test_anchor_errors_have_the_stated_covariance():
    model = cs.load_model("baseline").replace(
        {"campaigns": False, "anchors": {"LMC": False, "N4258": {"stars": 4, "correlation": 0.5}}}
    )
    design = make_design(model)
    stars = mocks.simulate(model, design, {"Z_W": np.zeros(40_000)}, np.random.default_rng(0)).stars["N4258"]
    errors = design["N4258"].errors["mW_err"]
    pulls = (stars["mW"] + 5.9 + 3.3 * (stars["logP"] - 1) - 29.398) / errors
    np.testing.assert_allclose(np.cov(pulls.T), 0.5 + 0.5 * np.eye(4), atol=4 * (2 / 40_000) ** 0.5)
    assert stars["logP"].min() > np.log10(5) - 1e-5


def test_a_footprint_may_wrap_through_zero():
    stars = cs.simulate(c27_with(footprint=[{"l": [300, 20], "b": [-90, 0]}]), stars={"C27": 500})
    assert np.all((stars["l"] >= 300) | (stars["l"] <= 20)) and np.all(stars["b"] <= 0)
    assert (stars["l"] < 20).any() and (stars["l"] > 300).any()


def test_a_users_rule_selects_and_is_checked():
    def northern(stars, edge):
        return stars["b"] > edge

    def broken(stars):
        return stars["b"]

    model = c27_with().with_rule("C27", northern, edge={"uniform": [-5, 5]})
    assert 2 < cs.simulate(model, stars={"C27": 300}, truth={"edge": 2})["b"].min() < 2.5
    with pytest.raises(cs.InputError, match="between 0 and 1"):
        cs.simulate(c27_with().with_rule("C27", broken))


def test_arm_distances_match_a_search_along_the_traces():
    x, y = np.random.default_rng(0).uniform([-17, -9], [1, 9], (3000, 2)).T
    ours, searched = np.sqrt(disc.squared_arm_distances(x, y)), arm_gaps(x, y)
    np.testing.assert_allclose(ours[searched < 3], searched[searched < 3], atol=0.01)
    assert np.sort(searched, axis=0)[1].min() > disc.ARM_SEPARATION / 2
