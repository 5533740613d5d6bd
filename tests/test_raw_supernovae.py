"""Supernovae that are standardised and selected inside the model, against brute force and independent mocks."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import vstack
from scipy import integrate, stats

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.components.light_curves import TILT
from simulator.components.selection_bins import SelectionBins
from simulator.measurements import light_curve_covariance
from simulator.pilot.estimates import pilot_estimates
from simulator.systems.equations import coefficients_at, systems_of, with_flow_moduli
from simulator.systems.raw_supernovae import light_curves_of, raw_rows
from tests.support import light_curves as mocks
from tests.support.light_curves import TRUTH, model_for
from validation.of_fits.model_check import check_model

ERRORS = (0.05, 0.3, 0.04)
HARD = TRUTH | {"quadratic": 0.02, "supernovae.outlier_share": 0.1, "supernovae.outlier_scatter": 0.4}
HARD |= {"mass_step": 0.0, "supernovae.velocity_noise": 0.0}
COLUMNS = ("mB", "x1", "c")


@pytest.fixture(scope="module")
def catalogue():
    return mocks.catalogue()


def one_of_each(cuts):
    """A model and a catalogue with a calibrator, and a supernova of the flow whose mean is 0.3 mag beyond the limit."""
    table = mocks.light_curve_fits(np.array([32.0, 37.3]), "flow", np.random.default_rng(0), HARD, ERRORS)
    table["x1"], table["c"], table["mB"] = [0.5, -0.4], [0.05, -0.02], [12.9, 17.9]
    table["name"], table["z"], table["modulus"], table["modulus_err"] = ["a", "b"], [np.nan, 0.066], [32, np.nan], 0.05
    catalogue = cs.read_catalogue(supernovae=table, supernova_columns={"x1": "x1"})
    ranges = (
        {"x1_range": [-cuts[0], cuts[0]], "c_range": [-cuts[1], cuts[1]]}
        if cuts
        else {"x1_range": None, "c_range": None}
    )
    calibrators = dict.fromkeys(("mu_x1", "mu_c", "tau_c"), 0.1)
    model = model_for(catalogue, quadratic=0.02, calibrators=calibrators, **ranges)
    return model, for_model(catalogue, model)


def brute_force(population, cuts, rng):
    """Magnitudes relative to μ + M_B, stretches and colours, and the mask of those within the cuts."""
    table = mocks.light_curve_fits(np.full(1_000_000, -HARD["M_B"]), population, rng, HARD, ERRORS)
    return np.array([table[key] for key in COLUMNS]), np.array(mocks.passes(table, 99, 0, rng, cuts or (99, 99)))


@pytest.mark.parametrize("cuts", [None, (2, 0.15), (3, 1.5)])
def test_the_probability_of_selection_and_the_simulator_match_brute_force(cuts):
    rng = np.random.default_rng(1)
    model, catalogue = one_of_each(cuts)
    systems = systems_of(model, catalogue)
    light_curves, values = light_curves_of(systems), model.values(HARD)
    simulated = cs.simulate_many(model, 20_000, HARD, catalogue, progress=False)
    flow_mean = (systems.constant + systems.columns @ coefficients_at(model, values))[1]
    for row, population in enumerate(("calibrators", "flow")):
        measured, within = brute_force(population, cuts, rng)
        prediction = flow_mean if row else simulated.parameters["host of a.mu"] + HARD["M_B"]
        by_limit = stats.norm.cdf((HARD["limit"] - flow_mean - measured[0]) / HARD["limit_width"])
        weight = within * (by_limit if row else np.exp(-0.6 * np.log(10) * measured[0]))
        rows = raw_rows(systems, bool(row)).rows
        found = light_curves.log_selection(light_curves.parameters(values, rows), rows, flow_mean)
        assert found == pytest.approx(np.log(weight.mean()), abs=0.01)  # the Monte Carlo error is 0.002
        for key, column in zip(COLUMNS, measured, strict=True):
            mean = np.average(column, weights=weight)
            sd = np.average((column - mean) ** 2, weights=weight) ** 0.5
            drawn = simulated.supernovae[key][:, row] - (prediction if key == "mB" else 0)
            assert abs(drawn.mean() - mean) < 4 * sd / 20_000**0.5 and drawn.std() == pytest.approx(sd, rel=0.03)
        assert np.average(measured[0], weights=weight) < measured[0].mean() - 0.1  # so the selection matters here


def test_the_density_matches_quadrature_over_the_true_stretch_and_reddening():
    model, catalogue = one_of_each(None)
    systems, table = systems_of(model, catalogue), catalogue.supernovae
    light_curves, values = light_curves_of(systems), model.values(HARD)
    observed = np.array([table[key][1] for key in COLUMNS]) - [17.8, 0, 0]
    x1, dust = np.meshgrid(np.linspace(-2.5, 2, 181), np.linspace(0, 0.4, 401))
    intrinsic_slope = np.array([2.4, 0, 1])
    means = np.stack([0.02 * x1**2 - 0.14 * x1 + 3.4 * dust - 0.1, x1, dust], axis=-1) - 0.07 * intrinsic_slope
    density = 0
    for share, grey in ((0.9, 0.1**2), (0.1, 0.1**2 + 0.4**2)):
        covariance = (
            light_curve_covariance(table)[1] + 0.05**2 * np.outer(*[intrinsic_slope] * 2) + np.diag([grey, 0, 0])
        )
        density += share * stats.multivariate_normal(observed, covariance).pdf(means)
    expected = integrate.simpson(
        integrate.simpson(density * stats.norm.pdf(x1), dx=0.025) * stats.expon.pdf(dust[:, 0], scale=0.1), dx=0.001
    )
    rows = raw_rows(systems, True).rows | {key: table[key][1:] for key in COLUMNS}
    found = light_curves.log_density(light_curves.parameters(values, rows), rows, 17.8, False)
    assert found == pytest.approx(np.log(expected), abs=0.003)


def test_bins_change_the_log_likelihood_by_far_less_than_the_posterior_does(catalogue):
    model = model_for(catalogue, c_range=[-0.15, 0.15])
    systems = systems_of(model, for_model(catalogue, model))
    light_curves, (_, rows, bins) = light_curves_of(systems), raw_rows(systems, True)
    sds = {"H0": 1, "beta": 0.1, "limit": 0.15, "limit_width": 0.04, "flow.tau_c": 0.02, "flow.sigma_c": 0.007}
    rng = np.random.default_rng(0)

    def total(values, rows, counts):
        prediction = systems.indicators["supernovae"].prediction(
            values, with_flow_moduli(rows, coefficients_at(model, values))
        )
        return np.sum(counts * light_curves.log_selection(light_curves.parameters(values, rows), rows, prediction))

    points = [model.values(TRUTH | {key: rng.normal(TRUTH[key], sd) for key, sd in sds.items()}) for _ in range(20)]
    one_bin = SelectionBins(rows, None, True)
    errors, control = (
        [total(at, one.rows, one.counts) - total(at, rows, 1) for at in points] for one in (bins, one_bin)
    )
    assert len(bins.counts) < len(rows[TILT]) / 3 and np.std(errors) < 0.1 < np.std(control)


@pytest.mark.slow
def test_a_fit_finds_the_truth_and_reports_it(catalogue, tmp_path):
    result = cs.fit(catalogue, model_for(catalogue), chains=1, draws=1000, progress=False)
    assert result.summary["model_check"]["status"] == "passed"
    assert max(abs(result.draws[name].mean() - true) / result.draws[name].std() for name, true in TRUTH.items()) < 3.5
    budget = result.summary["ladder"]["budget"]
    shares = np.array(list(budget.values())) / result.draws["H0"].std()
    assert len(shares) == 5 and shares[0] < 1e-6 and shares[3] > 0.5  # there is no anchor, and the calibrators are few
    result.save(tmp_path / "fit")
    assert (tmp_path / "fit/figures/hubble-diagram.png").is_file()
    assert "soft limit on the raw magnitude" in (tmp_path / "fit/report.html").read_text()


def test_the_checks_find_a_missing_limit_and_the_pilot_fit_its_bias():
    catalogue = mocks.catalogue(flow=3000, hosts=100)
    found = {}
    for changes in ({}, {"limit": None, "limit_width": None}):
        model = model_for(catalogue, **changes)
        estimates = pilot_estimates(model, matched := for_model(catalogue, model))
        draws = {name: np.full(2, value) for name, value in estimates.items()}
        status = check_model(model, matched, draws, np.random.default_rng(0)).status
        found[bool(changes)] = status, estimates["M_B"] - 5 * np.log10(estimates["H0"] / TRUTH["H0"]) - TRUTH["M_B"]
    assert found[False][0] == "passed" and found[True][0] == "gross misfit"
    assert found[True][1] < found[False][1] - 3 * 0.005  # the flow's intercept scatters by 0.005 mag between mocks


@pytest.mark.slow
def test_the_exact_likelihood_is_the_density_over_the_probability_of_selection():
    """The two terms are tested above, so this tests how the engine joins them to the moduli and the hosts' volume."""
    model, catalogue = one_of_each((2, 0.15))
    systems, posterior = systems_of(model, catalogue), cs.log_posterior(catalogue, model)
    light_curves, K = light_curves_of(systems), 0.6 * np.log(10)

    def expected(point):
        values = model.values({name: value for name, value in point.items() if name in model.parameters})
        modulus = 32 + point["host of a.mu_offset"]
        predictions = modulus + values["M_B"], (systems.constant + systems.columns @ coefficients_at(model, values))[1]
        total = stats.norm.logpdf(modulus, 32, 0.05) + K * predictions[0]
        for row, prediction in enumerate(predictions):
            rows = raw_rows(systems, bool(row)).rows | {key: catalogue.supernovae[key][[row]] for key in COLUMNS}
            parameters = light_curves.parameters(values, rows)
            total += light_curves.log_density(parameters, rows, prediction, False)[0]
            total -= light_curves.log_selection(parameters, rows, prediction)[0]
        total += stats.norm.logcdf((values["limit"] - 17.9) / values["limit_width"])
        return total + sum(prior.log_density(values[name]) for name, prior in model.parameters.items())

    first = {name: model.parameters[name].median if name in model.parameters else 0.0 for name in posterior.names}
    first |= {"H0": 70.0, "M_B": -19.3, "mass_step": 0.0}
    second = first | {"H0": 72.0, "M_B": -19.2, "beta": 2.7, "limit": 17.5, "host of a.mu_offset": 0.04}
    difference = posterior(list(second.values())) - posterior(list(first.values()))
    assert difference == pytest.approx(expected(second) - expected(first), abs=1e-6)


@pytest.mark.slow
def test_the_csp_has_its_authors_H0_under_their_assumptions(more_samples):
    catalogue = mocks.csp(more_samples)
    H0 = cs.fit(catalogue, mocks.CSP_ASSUMPTIONS, chains=2, draws=2000, check=False, progress=False).draws["H0"]
    assert abs(H0.mean() - 71.66) < 0.2 * 1.43 and H0.std() == pytest.approx(1.43, rel=0.1)


def test_a_rule_and_an_effect_reach_the_mocks_and_are_refused_by_the_likelihood(catalogue):
    def redder_in_massive_hosts(supernovae, rng, by):
        return {"c": by * (supernovae["mass"] > 10)}

    model = model_for(catalogue)
    ruled = model.with_rule("supernovae", mocks.misses_red, steepness={"uniform": [0, 10]})
    changed = model.with_effect("supernovae", redder_in_massive_hosts, by=0.05)
    truths = [TRUTH, TRUTH | {"supernovae.steepness": 8.0}, TRUTH]
    plain, bluer, redder = (
        cs.simulate_many(one, 50, truth, catalogue, progress=False).supernovae["c"].mean(axis=0)
        for one, truth in zip((model, ruled, changed), truths, strict=True)
    )
    is_massive = catalogue.supernovae["mass"] > 10
    assert bluer.mean() < plain.mean() - 0.02
    assert np.mean((redder - plain)[is_massive]) > 0.04 > 4 * abs(np.mean((redder - plain)[~is_massive]))
    with pytest.raises(cs.InputError, match=r"ladder\.supernovae\.rules\.misses_red"):
        cs.fit(catalogue, ruled)


@pytest.mark.slow
def test_a_network_with_a_rule_is_stored_and_finds_H0(tmp_path):
    catalogue = mocks.catalogue(flow=100, hosts=20)
    model = model_for(catalogue).with_rule("supernovae", mocks.misses_red, steepness={"uniform": [0, 10]})
    cs.train(catalogue, model, simulations=1000, progress=False).save(tmp_path / "network")
    network = cs.load_network(tmp_path / "network", rules=[mocks.misses_red])
    H0 = cs.infer(catalogue, network).draws["H0"]
    assert abs(H0.mean() - TRUTH["H0"]) < 3.5 * H0.std() < 10  # the training prior's is 28


def test_light_curves_of_one_supernova_are_averaged_with_their_surveys():
    table = mocks.tables(np.random.default_rng(0), hosts=5, flow=40)
    table["survey"] = "A"
    again = table[-1:].copy()
    again["survey"], again["mB"], again["c"] = "B", again["mB"] + 0.04, again["c"] + 0.02
    namesake = table[-2:-1].copy()
    namesake["z"], namesake["mB"] = namesake["z"] + 0.02, namesake["mB"] + 0.5
    supernovae = cs.read_catalogue(supernovae=vstack([table, again, namesake])).supernovae
    assert supernovae["name"][-2:].tolist() == ["mock44", "mock43 (2)"]
    assert supernovae["mB"][44] == pytest.approx(table["mB"][44] + 0.02) and supernovae["share of B"][44] == 0.5
    single = light_curve_covariance(cs.read_catalogue(supernovae=table).supernovae)[44]
    np.testing.assert_allclose(light_curve_covariance(supernovae)[44], single / 2)


def test_two_surveys_files_join_unless_they_are_of_different_kinds(cli):
    first, second = (
        mocks.tables(np.random.default_rng(seed), hosts=hosts, flow=60) for seed, hosts in ((0, 5), (1, 0))
    )
    first["survey"], second["survey"], second["name"] = "A", "B", [f"other{row}" for row in range(60)]
    second["x1"] = 1 + 0.15 * second["x1"]
    for name, table in (("a", first), ("b", second)):
        cs.write_catalogue(
            cs.read_catalogue(supernovae=table, supernova_columns={} if name == "a" else {"calibrator": 0}),
            f"{name}.ecsv",
        )
    assert cli("data", "join", "a.ecsv", "b.ecsv", "--out", "both.ecsv")[0] == 0
    both = cs.read_catalogue("both.ecsv")
    assert len(both.supernovae) == 125
    with pytest.raises(cs.InputError, match="'B' has a stretch factor"):
        for_model(both, model_for(both))


FITRES = """DOCUMENTATION:
  PURPOSE: a test
DOCUMENTATION_END:
# a comment
NVAR: 14
VARNAMES: CID IDSURVEY zHD mB mBERR x1 x1ERR c cERR x0 COV_x1_c COV_x1_x0 COV_c_x0 HOST_LOGMASS

SN: 7 5 0.03 16.3 0.04 0.5 0.2 0.02 0.03 0.005 0.001 -1e-5 -3e-6 10.4
SN: 9 5 0.05 17.5 0.04 -1.0 0.2 0.10 0.03 0.002 0.009 0 0 -9
"""


def test_a_fitres_file_has_its_covariances_converted(tmp_path):
    (tmp_path / "fits.FITRES").write_text(FITRES)
    catalogue = cs.read_catalogue(supernovae=tmp_path / "fits.FITRES", supernova_columns={"x1": "x1", "calibrator": 0})
    table = catalogue.supernovae
    per_amplitude = (-2.5 * np.log10(0.005 + 1e-9) + 2.5 * np.log10(0.005)) / 1e-9
    assert table["cov_mB_x1"][0] == pytest.approx(-1e-5 * per_amplitude, rel=1e-4)
    assert table["survey"].tolist() == ["5", "5"] and np.isnan(table["mass"][1])
    assert np.linalg.eigvalsh(light_curve_covariance(table)).min() > 0
    assert any("not positive definite" in note for note in catalogue.notes)


def test_the_real_files_are_read_as_they_come(real_data, more_samples):
    simulation = mocks.snana_simulation(more_samples)
    assert len(simulation.indicators["moduli"]) == 97 and simulation.supernovae.is_raw
    model = cs.load_model("ladder-raw")
    pantheon = for_model("sh0es-ladder", model).supernovae
    assert np.sum(~pantheon.in_flow) == 42 and len(set(pantheon["name"])) == len(pantheon)
    corrected = cs.read_catalogue("sh0es-ladder", supernovae=real_data / "Pantheon+SH0ES.dat")
    assert cs.load_model(cs.propose_model(corrected)).ladder.supernovae is None  # so it gets no limit
    with pytest.raises(cs.InputError, match="correct them twice"):
        for_model(corrected, model)


def test_what_the_model_and_the_fits_disagree_on_is_refused_or_named(catalogue):
    refused = {
        r"no \[ladder.supernovae\]": False,
        "too faint": {"limit": 15.0, "limit_width": 0.1},
        "needs the table `population`": {"population": False},
        "no limit uses limit_width": {"limit": None},
    }
    for words, change in refused.items():
        with pytest.raises(cs.InputError, match=words):
            for_model(catalogue, model_for(catalogue).replace({"ladder": {"supernovae": change}}))
    assert "survey DES" in for_model(catalogue, model_for(catalogue, surveys={"DES": {"offset": 0.01}})).warnings[0]
    cut = cs.read_catalogue(supernovae=mocks.tables(np.random.default_rng(0)), supernova_where="c<0.1")
    assert "give c_range" in cut.warnings[0]
    assert "taken as independent" in for_model(catalogue, cs.load_model(cs.propose_model(catalogue))).warnings[0]


@pytest.mark.parametrize(
    ("column", "row", "cell", "words"),
    [
        ("c_err", 3, -9, "row 4.*c_err is blank"),
        ("z_helio", 20, 0.0, "heliocentric"),
        ("modulus", 0, 12.0, "absolute magnitude"),
        ("modulus_err", 1, np.nan, "no error"),
    ],
)
def test_a_wrong_row_of_fits_is_refused(column, row, cell, words):
    table = mocks.tables(np.random.default_rng(0), hosts=5, flow=40)
    table["z_helio"] = table["z"].copy()
    table[column][row] = cell
    with pytest.raises(cs.InputError, match=words):
        cs.read_catalogue(supernovae=table)
    assert len(cs.read_catalogue(supernovae=table, supernova_where=f"name!=mock{row}").supernovae) == 44


def test_the_stored_raw_ladder_opens_with_its_numbers():
    folder = Path(__file__).parent / "formats/4/raw-supernovae"
    catalogue, model = cs.read_catalogue(folder / "ladder.ecsv"), cs.load_model(folder / "model.toml")
    posterior = cs.log_posterior(catalogue, model)
    point = [model.parameters[name].median if name in model.parameters else 0.0 for name in posterior.names]
    assert posterior(point) == pytest.approx(float((folder / "log-posterior.txt").read_text()), abs=1e-6)


def test_a_mock_of_a_catalogue_names_a_survey_that_the_catalogue_lacks(catalogue):
    model = model_for(catalogue, surveys={"ZTF": {"limit": 18.0}})
    assert "surveys.ZTF has no effect" in " ".join(cs.simulate(model, like=catalogue).notes)
