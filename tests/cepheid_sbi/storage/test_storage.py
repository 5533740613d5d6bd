"""Nothing is lost, and nothing damaged passes for whole."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs
from cepheid_sbi.report import latex, tables
from cepheid_sbi.storage import folders, getdist_files
from likelihood.density.exact import Likelihood
from simulator.catalogue import as_batch
from simulator.design import make_design
from tests.support.models import quick

pytestmark = pytest.mark.xdist_group("storage")
RELEASED = Path(__file__).parents[2] / "formats" / "1"
HOSTILE = r"=<b>$x^$ & 50%_\a</b>"


@pytest.fixture(scope="module")
def result():
    model = quick().replace(
        {"campaigns": {"C27": False, HOSTILE: quick().campaigns["C27"].model_dump(exclude_none=True)}}
    )
    mock = cs.simulate(model)
    names = np.array(["#1", "<script>alert(1)</script>", *mock["name"][2:]])
    return cs.fit(replace(mock, columns={**mock.columns, "name": names}), model, progress=False)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("saved") / "result")
    return folder


def test_a_result_reads_back_whole(result, saved):
    again = cs.load_result(saved)
    assert again.summary == result.summary and again.model == result.model
    assert all(np.array_equal(again.draws[name], draws) for name, draws in result.draws.items())
    assert list(again.catalogue["name"]) == list(result.catalogue["name"]) == list(again.distances["name"])


def test_arviz_and_getdist_open_the_draws(result, saved):
    import getdist

    mean = result.summary["parameters"]["M_W"]["mean"]
    assert float(result.to_arviz().posterior["M_W"].mean()) == pytest.approx(mean)
    assert getdist.loadMCSamples(str(saved / "chains" / "posterior"), no_cache=True).mean("M_W") == pytest.approx(mean)


def test_getdist_finds_the_best_fit_the_priors_edges_and_the_chains(result, saved):
    import getdist

    merged, apart = (
        getdist.loadMCSamples(str(saved / "chains" / root), no_cache=True) for root in ("posterior", "by_chain")
    )
    likelihood = Likelihood(result.model, make_design(result.model, result.catalogue))
    expected = -likelihood.log_posterior(result.draws, likelihood.prepare(result.catalogue))
    np.testing.assert_allclose(merged.loglikes, expected, atol=1e-5)
    assert merged.getLikeStats().parWithName("M_W").bestfit_sample == pytest.approx(
        result.draws["M_W"][expected.argmin()]
    )
    assert merged.getLower(merged.paramNames.names[-1].name) == 0.01 and merged.getUpper("parallax_offset") == 100
    assert merged.getUpper("M_W") is None and apart.numrows == merged.numrows and apart.getGelmanRubin() < 0.02


def test_arviz_gives_loo_and_bfmi_from_memory_and_from_the_file(result, saved):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        for data in (cs.load_result(saved).to_arviz(), arviz.from_netcdf(saved / "posterior.nc")):
            loo, bfmi = arviz.loo(data), arviz.bfmi(data)
            effective, bfmi = (loo.p_loo, bfmi) if arviz.__version__ < "1" else (loo.p, bfmi["energy"])
            assert 1 < effective < 8 and np.all(bfmi > 0.5)  # five parameters
            assert data.observed_data["parallax"].sel(star="#1") == result.catalogue["parallax"][0]
            assert list(data.log_likelihood) == ["parallax"]


def test_any_name_gives_a_table_that_plain_latex_sets(tmp_path):
    names = ["δCep.sigma_int", "ΩΛ ζ Gem", "Añ Škoda ø", "仙王座", HOSTILE, "µ±°"]
    text = latex.as_latex(tables.Table(["Parameter", "By σ"], [[name, tables.Estimate(1.0, 0.1)] for name in names]))
    assert text.isascii() and r"$\delta$Cep" in text and r"\v{S}koda" in text
    if shutil.which("pdflatex"):
        (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}")
        assert subprocess.run(["pdflatex", "-halt-on-error", "t"], cwd=tmp_path, capture_output=True).returncode == 0


def test_names_stay_text_and_the_page_needs_no_network(saved):
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((saved / "report.html").read_text("utf-8"))
    assert not {"script", "b", "link"} & {tag for tag, _ in tags} and "<script>alert(1)</script>" in texts
    assert [attributes["src"][:10] for tag, attributes in tags if tag == "img"] == ["data:image"] * 4
    assert r"\textless{}b\textgreater{}\$x\textasciicircum{}\$ \& 50\%\_\textbackslash{}a" in (
        saved / "table.tex"
    ).read_text("utf-8")
    assert list(csv.reader((saved / "table.csv").read_text("utf-8").splitlines()))[-1][0] == f"'{HOSTILE}.sigma_int"


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_overwrite_leaves_the_earlier_result(result, saved, monkeypatch, failure):
    def fail(*_):
        raise failure

    before = (saved / "summary.json").stat().st_mtime_ns
    monkeypatch.setattr(getdist_files, "write", fail)
    with pytest.raises(type(failure)):
        result.save(saved, overwrite=True)
    assert cs.load_result(saved).passed and (saved / "summary.json").stat().st_mtime_ns == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("renames", [0, 1])
def test_a_kill_during_an_overwrite_leaves_the_earlier_result(saved, tmp_path, renames):
    shutil.copytree(saved, tmp_path / "result")
    code = f"""
import itertools, os, pathlib
from cepheid_sbi.storage.folders import staged
calls, rename = itertools.count(), pathlib.Path.rename
pathlib.Path.rename = lambda *paths: os.kill(os.getpid(), 9) if next(calls) == {renames} else rename(*paths)
with staged('result', True) as draft:
    (draft / 'summary.json').write_text('half')
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGKILL
    assert cs.load_result(tmp_path / "result").passed


def test_only_our_own_finished_folders_are_replaced_and_only_on_request(saved, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for out, overwrite, message in [
        (saved, False, "overwrite=True"),
        (tmp_path, True, "not a cepheid-sbi result"),
        (tmp_path / "thesis.tex" / "x", True, "Cannot write"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            folders.check_writable(out, overwrite)


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("result/posterior.nc", lambda content: content[:-100], "truncated or altered"),
        ("result/catalogue.ecsv", lambda content: content.replace(b"5", b"6"), "truncated or altered"),
        ("result/summary.json", lambda content: content[:200], "truncated or damaged"),
        ("result/summary.json", lambda content: content.replace(b'"seed": 0', b'"seed": 1'), "was altered"),
        (
            "result/summary.json",
            lambda content: content.replace(b'"format": 1', b'"format": 99'),
            "newer than this release",
        ),
        ("network/weights.safetensors", lambda content: content[:-1] + b"x", "truncated or altered"),
        (
            "network/network.json",
            lambda content: content.replace(b'"format": 1', b'"format": 99'),
            "newer than this release",
        ),
    ],
)
def test_damage_is_named(tmp_path, file, damage, message):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    (path := tmp_path / file).write_bytes(damage(path.read_bytes()))
    with pytest.raises(cs.InputError, match=message):
        (cs.load_result if "result" in file else cs.load_network)(path.parent)


def test_files_of_format_1_open_whole():
    expected = json.loads((RELEASED / "expected.json").read_text())
    model, catalogue = cs.load_model(RELEASED / "model.toml"), cs.read_catalogue(RELEASED / "catalogue.ecsv")
    result, network = cs.load_result(RELEASED / "result"), cs.load_network(RELEASED / "network")
    assert model == result.model == network.model and catalogue.counts == result.summary["stars"]
    assert result.draws["M_W"].mean() == pytest.approx(result.summary["parameters"]["M_W"]["mean"])
    assert len(result.distances) == catalogue.counts["C22"] and catalogue.correlations["N4258"].shape == (8, 8)
    # The same density from the same weights: this fails if the summaries or the whitening change under them.
    posterior = network._posterior
    summaries = posterior.summarise(as_batch(catalogue))
    density = posterior.log_density(summaries, {name: np.array([[value]]) for name, value in catalogue.truth.items()})
    assert density.item() == pytest.approx(expected["log_density"], abs=1e-3)
    assert posterior.misfit(summaries)[0] == pytest.approx(expected["misfit_p"], abs=0.01)


def test_the_later_formats_open_whole():
    """A conditional result, its network of format 2, and a batch."""
    folder = RELEASED.with_name("2")
    expected, result = json.loads((folder / "expected.json").read_text()), cs.load_result(folder / "result")
    network, batch = cs.load_network(folder / "network"), cs.load_batch(folder / "batch.npz")
    assert network.model == result.model and network.summary["format"] == 2 and result.catalogue.band == "G"
    assert result.draws["M_W"].mean() == pytest.approx(result.summary["parameters"]["M_W"]["mean"])
    assert "outlier_probability" in result.distances.colnames and result._log_likelihood.values.shape[2] == len(
        batch[0]
    )
    assert batch.columns["parallax"].sum() == pytest.approx(expected["parallaxes"])
    x = cs.sbi_problem(network).observation(result.catalogue)
    density = network.to_sbi().log_prob(x.new_tensor([expected["point"]]), x, norm_posterior=False)
    assert density.item() == pytest.approx(expected["log_density"], abs=0.01)


def test_files_of_format_4_open_whole():
    """A conditional network with a free factor on its metallicity errors, and a batch of ladders."""
    folder = RELEASED.with_name("4")
    expected = json.loads((folder / "expected.json").read_text())
    network, batch = cs.load_network(folder / "network"), cs.load_batch(folder / "batch.npz")
    x = cs.sbi_problem(network).observation(folder / "catalogue.ecsv")
    density = network.to_sbi().log_prob(x.new_tensor([expected["point"]]), x, norm_posterior=False)
    assert network.summary["format"] == 4 and density.item() == pytest.approx(expected["log_density"], abs=0.01)
    assert batch.supernovae["mB"].sum() == pytest.approx(expected["supernovae"]) and len(batch[1].supernovae) == 5


def test_a_catalogue_with_a_further_indicator_opens_whole():
    stored = cs.read_catalogue(RELEASED.with_name("4") / "indicators.ecsv")
    spirals = stored.indicators["tully_fisher"]
    assert list(spirals["host"]) == ["host1", "host2", "", ""] and len(stored.supernovae) == 5
    assert spirals["logW"][0] == pytest.approx(2.57685072)


def test_a_catalogue_and_a_network_in_several_bands_open_whole():
    folder = RELEASED.with_name("4") / "bands"
    expected = json.loads((folder / "expected.json").read_text())
    stars, network = cs.read_catalogue(folder / "catalogue.ecsv"), cs.load_network(folder / "network")
    assert list(stars.bands) == list(network.model.bands.filters) == ["V", "H"]
    x = cs.sbi_problem(network).observation(stars)
    density = network.to_sbi().log_prob(x.new_tensor([expected["point"]]), x, norm_posterior=False)
    assert density.item() == pytest.approx(expected["log_density"], abs=0.02)


def test_a_network_with_sbis_estimator_and_an_added_column_opens_whole():
    folder = RELEASED.with_name("4") / "sbi-estimator"
    draws = cs.infer(folder / "catalogue.ecsv", folder / "network").draws
    for name, (mean, sd) in json.loads((folder / "expected.json").read_text()).items():
        assert (draws[name].mean(), draws[name].std()) == pytest.approx((mean, sd), abs=0.04 * sd)  # 20,000 draws


def test_a_forward_network_of_format_2_keeps_its_numbers():
    folder, catalogue = RELEASED.with_name("2"), cs.read_catalogue(RELEASED / "catalogue.ecsv")
    posterior = cs.load_network(folder / "forward-network")._posterior
    summaries = posterior.summarise(as_batch(catalogue))
    density = posterior.log_density(summaries, {name: np.array([[value]]) for name, value in catalogue.truth.items()})
    expected = json.loads((folder / "expected.json").read_text())["forward_log_density"]
    assert posterior.format.number == 2 and density.item() == pytest.approx(expected, abs=1e-3)
