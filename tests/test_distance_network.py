"""A ladder of published moduli, secondary indicators and groups, against independent mocks and least squares."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.measurements import modulus_at_unit_H0
from simulator.systems.equations import layout_of, systems_of
from tests.support import distance_networks as networks
from tests.support import ladders
from tests.support.distance_networks import H0, VARIANTS, model_for, named_method, short_fit

QUIET = {"progress": False}


def mock(seed=0, **options):
    return networks.network(np.random.default_rng(seed), **options)


def pull(result, name="H0", truth=H0):
    return (result.draws[name].mean() - truth) / result.draws[name].std()


@pytest.fixture(scope="module")
def catalogue():
    return mock().read()


@pytest.fixture(scope="module")
def result(catalogue):
    return cs.fit(catalogue, model_for(catalogue), **QUIET)


@pytest.mark.xdist_group("network")
def test_a_sound_network_passes_and_finds_its_galaxies(result):
    assert result.passed and not result.summary["warnings"], result
    truths = {"H0": H0, "M_B": networks.M_B, "M_sbf": networks.M_SBF, "Fornax.mu": 31.45}
    truths |= {f"{name}.mu": modulus for name, modulus in mock().true_moduli.items()}
    assert max(abs(pull(result, name, truth)) for name, truth in truths.items()) < 4
    assert result.draws["E0.mu"].std() < 0.08  # it has no modulus of its own, but only SBF and its group


@pytest.mark.xdist_group("network")
def test_the_folder_has_the_moduli_and_the_comparison_and_opens_again(result, tmp_path):
    result.save(tmp_path / "fit")
    hosts = Table.read(tmp_path / "fit/host-moduli.ecsv")
    assert set(hosts["host"]) >= {*mock().true_moduli, "Fornax"}
    draws = [result.draws[f"{name}.mu"] for name in hosts["host"]]
    np.testing.assert_allclose([hosts[f"cov_{name}"] for name in hosts["host"]], np.cov(draws, bias=True))
    assert "Fornax" in (tmp_path / "fit/host-moduli-covariance.tex").read_text()
    assert "galaxy by galaxy" in (tmp_path / "fit/report.html").read_text()
    stored = cs.load_result(tmp_path / "fit")
    np.testing.assert_equal(
        dict(stored.catalogue.indicators["moduli"].columns), dict(result.catalogue.indicators["moduli"].columns)
    )
    with pytest.raises(cs.InputError, match="without stars"):
        cs.distances(stored, cs.simulate("mw"))


@pytest.mark.xdist_group("network")
def test_robustness_drops_each_part_as_a_refit_does(result, catalogue):
    variants = cs.validate_robustness(result, **QUIET).summary["variants"]
    parts = ["the method jagb", "the source trgb team", "the anchor LMC", "the sbf", "the groups", "the host G3"]
    assert {f"Without {part}" for part in parts} <= variants.keys()
    for label, name in (("Without the supernovae", "supernovae"), ("Without the method cepheids", "cepheids")):
        refit = short_fit(catalogue, model_for(catalogue, leave_out=[name]), draws=4000).draws["H0"]
        found = variants[label]["parameters"]["H0"]
        assert abs(found["mean"] - refit.mean()) < 0.1 * refit.std() and found["sd"] == pytest.approx(
            refit.std(), rel=0.07
        )
        assert found["sd"] > 1.1 * result.draws["H0"].std()


@pytest.mark.parametrize("method", networks.METHODS)
def test_a_method_that_is_off_is_named_until_it_has_an_offset(method):
    catalogue = mock(offsets={method: 0.25}).read()
    failed = short_fit(catalogue, model_for(catalogue))
    assert named_method(failed) == method and any(f"moduli by {method}" in text for text in failed.summary["problems"])
    if method == "jagb":
        freed = short_fit(
            catalogue, model_for(catalogue, moduli={"offsets": {"jagb": {"normal": [0, 5.0]}}}), draws=4000
        )
        expected = failed.summary["diagnostics"]["methods"]["offsets"]["jagb"]
        assert named_method(freed) is None and abs(pull(freed, "offset_jagb", expected["mean"])) < 0.25
        assert freed.draws["offset_jagb"].std() == pytest.approx(expected["sd"], rel=0.07)


@pytest.mark.slow
def test_the_pulls_are_standard_normal_unless_the_hosts_fill_a_volume_without_a_limit():
    found = {"supernova": [], "volume": []}
    for seed in range(count := 40):
        catalogue = mock(seed).read()
        for selection, pulls in found.items():
            pulls.append(pull(short_fit(catalogue, model_for(catalogue, hosts={"selection": selection}), draws=200)))
    assert abs(np.mean(found["supernova"])) < 3 / count**0.5 < abs(np.mean(found["volume"]))
    assert abs(np.std(found["supernova"]) - 1) < 3 / (2 * count) ** 0.5


def test_q0_is_inferred_and_a_wrong_fixed_one_biases_H0():
    catalogue = mock(redshifts=(0.03, 0.3), Om0=0.8).read("moduli", "supernovae")  # q0 = 0.2, and j0 is still 1
    model = model_for(catalogue, redshifts=[0.02, 0.31])
    inferred = short_fit(catalogue, model.replace({"ladder": {"q0": {"uniform": [-2, 1.5]}}}))
    assert abs(pull(inferred, "q0", 0.2)) < 3.5 and inferred.draws["q0"].std() < 0.15 and abs(pull(inferred)) < 3.5
    assert short_fit(catalogue, model).draws["H0"].mean() > 1.04 * inferred.draws["H0"].mean()
    with pytest.raises(cs.InputError, match="expansion"):
        model.replace({"ladder": {"redshifts": [0.02, 0.6]}})


@pytest.mark.slow
def test_tully_fisher_joins_from_its_table_alone():
    network = mock()
    spirals = ladders.tully_fisher_table(network.true_moduli, np.random.default_rng(1))
    catalogue = cs.read_catalogue(moduli=network.moduli, indicators={"tf": spirals})
    model = cs.load_model(cs.propose_model(catalogue))
    model = model.replace({"ladder": {"q0": {"normal": [-0.55, 0.2]}, "secondary": {"tf": {"velocity_noise": 0}}}})
    result = short_fit(catalogue, model, check=True)
    truths = {"H0": H0, "tf_logW": ladders.TULLY_FISHER["b_TF"], "tf_scatter": 0.15}
    assert max(abs(pull(result, name, truth)) for name, truth in truths.items()) < 3.5
    assert result.summary["model_check"]["status"] == "passed"


def test_an_anchor_counts_once_for_its_stars_and_for_published_moduli():
    """With a poor geometric distance, both methods together can be no more precise than that distance is."""
    stars, supernovae, true = ladders.mock_tables(np.random.default_rng(0), hosts=20, flow=50)
    rows = [
        (name, "trgb", "M106", modulus - true["N4258"] + 29.398, 0.03)
        for name, modulus in true.items()
        if name != "LMC"
    ]
    moduli = Table(rows=rows, names=("host", "method", "anchor", "modulus", "modulus_err"))
    catalogue = cs.read_catalogue(stars[stars["galaxy"] != "LMC"], supernovae=supernovae, moduli=moduli)
    model = cs.load_model(cs.propose_model(catalogue)).replace({"ladder": {"anchors": {"N4258": {"modulus_err": 0.2}}}})
    draws = short_fit(catalogue, model, draws=4000).draws
    assert list(model.ladder.anchors) == ["N4258"] and draws["M_B"].std() == pytest.approx(0.2, rel=0.08)
    moduli["method"] = "ceph"
    twice = cs.read_catalogue(catalogue, moduli=moduli)
    assert any("count twice" in text for text in short_fit(twice, model).summary["warnings"])


def test_mocks_keep_their_groups_together_and_survive_a_file(catalogue, tmp_path):
    model = model_for(catalogue, moduli={"offsets": {"jagb": {"normal": [0, 0.1]}}})
    cs.simulate_many(model, 300, {"offset_jagb": 0.3}, catalogue, **QUIET).save(tmp_path / "mocks.npz")
    batch = cs.load_batch(tmp_path / "mocks.npz")
    assert np.std(batch.parameters["E0.mu"] - batch.parameters["Fornax.mu"]) == pytest.approx(0.06, rel=0.15)
    rows = batch[0].indicators["moduli"]
    moduli = batch.indicators["moduli"]["magnitude"]
    (by_jagb,), (by_trgb,) = (
        np.flatnonzero((rows["host"] == "G0") & (rows["method"] == name)) for name in ("jagb", "trgb")
    )
    difference = moduli[:, by_jagb] - moduli[:, by_trgb]
    expected = np.sqrt(np.sum(rows["magnitude_err"][[by_jagb, by_trgb]] ** 2) + 2 * 0.02**2)  # the anchor cancels
    assert difference.mean() == pytest.approx(0.3, abs=0.03) and difference.std() == pytest.approx(expected, rel=0.15)
    assert len(cs.simulate(model).indicators["masers"]) > 0  # and without a catalogue


@pytest.mark.slow
def test_a_neural_network_agrees_with_nuts_and_is_calibrated(catalogue):
    model = model_for(catalogue, q0={"normal": [-0.55, 0.3]}, moduli={"offsets": {"jagb": {"normal": [0, 0.1]}}})
    network = cs.train(catalogue, model, simulations=10_000, **QUIET)
    raw, exact = cs.infer(catalogue, network, reweight=False, check=False), short_fit(catalogue, model, draws=5000)
    for name in ("H0", "q0", "offset_jagb"):
        assert abs(pull(exact, name, raw.draws[name].mean())) < 0.25
        assert raw.draws[name].std() == pytest.approx(exact.draws[name].std(), rel=0.15)
    assert cs.validate_coverage(network=network, mocks=200, **QUIET).passed


@pytest.mark.slow
def test_the_linear_preset_is_the_distance_networks_own_least_squares():
    catalogue = cs.read_catalogue("h0dn")
    expected = {variant: networks.by_their_solver(variant) for variant in VARIANTS}
    for variant, (value, error) in expected.items():
        mean, sd = networks.by_our_fit(variant, catalogue, draws=12_000)
        assert abs(mean - value) < 0.05 * error and sd == pytest.approx(error, rel=0.03), variant
    (baseline, error), *others = expected.values()
    assert sum(abs(value - baseline) > 0.05 * error for value, _ in others) >= 7  # the comparison can tell them apart


def test_the_preset_h0dn_has_each_cepheid_and_anchor_once(real_data):
    model = cs.load_model("h0dn")
    for variant in (model, model.replace({"ladder": {"leave_out": ["jagb", "miras"]}})):
        catalogue = for_model("h0dn", variant)
        moduli = catalogue.indicators["moduli"]
        assert len(catalogue) == 3194 and "ceph_hst" not in moduli["method"] and set(moduli["anchor"]) == {"N4258"}
        assert len(catalogue.supernovae) == 55 + 277
    assert model.moduli == ["N4258.mu", "LMC.mu"]


def test_the_real_ladder_takes_any_range_and_correction_of_pantheon(real_data):
    usual = cs.read_catalogue("sh0es-ladder", where=["population!=C22", "population!=C27"], exclude="2011fe")
    model = cs.load_model(
        {"extends": "ladder-linear", "ladder": {"redshifts": [0.01, 0.4], "velocity_correction": "none"}}
    )
    wide = for_model(usual, model).supernovae
    z = wide["z"][wide.in_flow]
    assert z.min() < 0.011 and z.max() > 0.39 and len(z) > 1000 and "2011fe" not in wide["name"]
    assert "2011by" in wide["name"]
    assert len(for_model(usual, cs.load_model("ladder-linear")).supernovae) == len(usual.supernovae)
    with pytest.raises(cs.InputError, match="choose from table, none"):
        for_model(usual, model.replace({"ladder": {"velocity_correction": "2M++"}}))


def test_the_velocity_noise_replaces_pantheons_own(real_data):
    catalogue = cs.read_catalogue("sh0es-ladder", where=["population!=C22", "population!=C27"])
    variances = {}
    for noise in (None, 0, 250):  # Pantheon+ has 250 km/s
        model = cs.load_model({"extends": "ladder-linear", "ladder": {"velocity_noise": noise}})
        systems = systems_of(model, for_model(catalogue, model))
        variances[noise] = systems.variance[systems.in_flow]
    assert np.all(variances[0] < variances[None])
    assert np.median((variances[250] - variances[0]) / (variances[None] - variances[0])) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("z", "stated"), [(0.15, 0.0001), (0.3, 0.001), (0.5, 0.006)])
def test_the_expansion_is_as_accurate_as_stated(z, stated):
    exact = FlatLambdaCDM(1, 0.3).distmod(z).value
    assert exact - modulus_at_unit_H0(np.array(z), -0.55, 1.0) == pytest.approx(stated, rel=0.4)


def test_an_absent_package_is_named(monkeypatch):
    monkeypatch.setattr("cepheid_sbi.data.h0dn.find_spec", lambda name: None)
    with pytest.raises(cs.InputError, match="pip install h0dn"):
        cs.read_catalogue("h0dn")


HEADER = "host,method,anchor,modulus,modulus_err\n"
CALIBRATION = "N4258,trgb,N4258,29.4,0.03\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("host,modulus,modulus_err\nM101,29.1,0.04\n", "moduli_columns"),
        (HEADER + "M101,trgb,N4258,,0.04\n", r"line 2 \(M101\).*needs a modulus"),
        (HEADER + "M101,trgb,N4258,29.1,0\n", "positive modulus_err"),
        (HEADER + "M101,trgb,N4258,48,0.04\n", "from 5 to 45"),
        (HEADER + "M101,trgb,N4258,29.1,0.04\nNGC 5457,TRGB,M106,29.2,0.04\n", "two different rows"),
        ("source," + HEADER + "A," + CALIBRATION + "B,M101,trgb,N4258,29.1,0.04\n", "calibrates no other row"),
        (HEADER + CALIBRATION, "the host is the anchor"),
    ],
)
def test_a_wrong_table_of_moduli_is_refused(text, words, tmp_path):
    (tmp_path / "moduli.csv").write_text(text)
    with pytest.raises(cs.InputError, match=words):
        cs.read_catalogue(moduli=tmp_path / "moduli.csv")


def test_other_column_names_and_a_missing_calibration(tmp_path):
    (tmp_path / "moduli.csv").write_text("Galaxy,mu_TRGB\nM101,29.08 ± 0.04\nNGC 1365,31.36 ± 0.05\n", "utf-8")
    chosen = {"modulus": "mu_TRGB", "method": "trgb", "anchor": "N4258"}
    catalogue = cs.read_catalogue(moduli=tmp_path / "moduli.csv", moduli_columns=chosen)
    assert catalogue.indicators["moduli"]["magnitude_err"].tolist() == [0.04, 0.05]
    assert "share no error" in catalogue.warnings[0]


def test_a_label_for_all_rows_is_not_a_column_and_never_overwrites_one(tmp_path):
    (tmp_path / "a.csv").write_bytes(
        "Galaxy,TRGB,e_TRGB,source\nM101,29.08,0.04,Müller\nM66,30.2,0.05,?!\n".encode("cp850")
    )
    (tmp_path / "b.csv").write_text("Galaxy,TRGB,e_TRGB,method\nM101,29.1,0.04,jagb\n")
    chosen = {"modulus": "TRGB", "method": "trgb", "anchor": "N4258"}
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    catalogue = cs.read_catalogue(moduli=paths, moduli_columns=chosen, encoding="cp850", null="source=?!")
    moduli = catalogue.indicators["moduli"]
    assert moduli["method"].tolist() == ["trgb", "trgb", "jagb"] and moduli["source"].tolist() == ["Müller", "", ""]
    assert "its own column for the method" in catalogue.warnings[0]


def test_another_distance_or_a_position_gets_no_slope_and_a_velocitys_error_is_not_in_mag():
    network = mock()
    sbf = network.indicators["sbf"]
    sbf["velocity"], sbf["velocity_err"], sbf["RA"] = 3e5 * sbf["z"], 150.0, np.arange(len(sbf))
    catalogue = network.read()
    assert not model_for(catalogue).ladder.secondary["sbf"].slopes
    assert list(catalogue.indicators["sbf"].columns) == ["name", "host", "magnitude", "magnitude_err", "z"]


@pytest.mark.parametrize(("hosts", "words"), [(["M49", "NGC 4472"], "twice"), (["M49", "Virgo"], "nested")])
def test_a_wrong_table_of_groups_is_refused(hosts, words):
    with pytest.raises(cs.InputError, match=words):
        cs.read_catalogue(groups=Table({"host": hosts, "group": ["Virgo"] * 2, "depth": [0.1] * 2}))


def test_an_indicator_is_taken_as_true_distances_only_with_what_that_assumes():
    network = mock()
    tables = {"sbf": network.indicators["sbf"], "mcp": network.indicators["masers"]}
    tables["sbf"]["magnitude"] -= networks.M_SBF
    tables["sbf"]["host"] = [host and f"unknown {host}" for host in tables["sbf"]["host"]]
    catalogue = cs.read_catalogue(moduli=network.moduli, indicators=tables)
    model = cs.load_model(cs.propose_model(catalogue))
    assert not model.ladder.secondary["sbf"].is_absolute
    warnings = " ".join(for_model(catalogue, model.replace({"ladder": {"secondary": {"sbf": {"M": 0.0}}}})).warnings)
    assert "mcp are taken as luminosity" in warnings and "M_sbf is fixed" in warnings and "M_mcp" not in warnings


def test_the_unit_of_a_slopes_column_does_not_matter():
    found = []
    for unit in (1.0, 1e5):
        network = mock()
        network.indicators["sbf"]["extra"] = unit * np.random.default_rng(0).standard_normal(72)
        catalogue = network.read()
        found.append(short_fit(catalogue, model_for(catalogue), draws=2000).draws["H0"])
    assert abs(found[0].mean() - found[1].mean()) < 0.15 * found[0].std()
    assert found[1].std() == pytest.approx(found[0].std(), rel=0.1)


def test_a_file_keeps_the_layout_for_which_a_neural_network_is_trained(catalogue, tmp_path):
    model = model_for(catalogue)
    cs.write_catalogue(matched := for_model(catalogue, model), tmp_path / "ladder.ecsv")
    assert layout_of(model, cs.read_catalogue(tmp_path / "ladder.ecsv")) == layout_of(model, matched)


def test_the_milky_ways_own_row_may_have_a_modulus_of_zero():
    rows = [("MW", "trgb", "MW", 0.0, 0.03), ("M101", "trgb", "MW", 29.1, 0.04)]
    catalogue = cs.read_catalogue(moduli=Table(rows=rows, names=HEADER.strip().split(",")))
    assert catalogue.indicators["moduli"]["calibration_err"].tolist() == [0.03] and not catalogue.warnings


def test_a_typo_between_two_anchors_rows_is_named():
    network = mock()
    network.moduli["modulus"][5] += 0.3
    catalogue = network.read()
    assert any("G4 by cepheids" in text for text in short_fit(catalogue, model_for(catalogue)).summary["warnings"])


def test_leaving_out_a_galaxy_with_stars_says_what_stays():
    stars, supernovae, _ = ladders.mock_tables(np.random.default_rng(0), hosts=5, flow=20)
    catalogue = cs.read_catalogue(stars, supernovae=supernovae)
    model = cs.load_model(cs.propose_model(catalogue))
    matched = for_model(catalogue, model.replace({"ladder": {"leave_out": ["LMC"]}}))
    assert matched.warnings == for_model(catalogue, model).warnings
    assert any("stars of LMC stay" in note for note in matched.notes)


def test_what_the_model_and_the_tables_disagree_on_is_refused_or_named(catalogue):
    model = model_for(catalogue)
    refused = {
        "no geometric distance": {"anchors": {"LMC": False}},
        r"no \[ladder.secondary.sbf\]": {"secondary": {"sbf": False}},
        "method of no usable row": {"moduli": {"offsets": {"miras": 0.1}}},
        "nothing measures H0": {"leave_out": ["moduli", "masers"]},
    }
    for words, change in refused.items():
        with pytest.raises(cs.InputError, match=words):
            for_model(catalogue, model.replace({"ladder": change}))
    assert "Did you mean" in for_model(catalogue, model.replace({"ladder": {"leave_out": ["tgrb"]}})).warnings[0]
    left_out = model.replace({"ladder": {"leave_out": ["JAGB"]}})
    assert not for_model(for_model(catalogue, left_out), left_out).warnings
    with pytest.raises(cs.InputError, match="for a table of stars"):
        cs.read_catalogue(catalogue, where="method=trgb")
    with pytest.raises(cs.InputError, match="no stars"):
        for_model(replace(catalogue, indicators={}), cs.load_model("ladder-linear"))


def test_the_stored_network_of_indicators_opens_with_its_numbers():
    folder = Path(__file__).parent / "formats/4/distance-network"
    catalogue, model = cs.read_catalogue(folder / "ladder.ecsv"), cs.load_model(folder / "model.toml")
    posterior = cs.log_posterior(catalogue, model)
    point = [model.parameters[name].median for name in posterior.names]
    assert posterior(point) == pytest.approx(float((folder / "log-posterior.txt").read_text()), abs=1e-6)
