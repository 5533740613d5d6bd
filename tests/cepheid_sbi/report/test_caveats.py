"""A verdict reaches every file and text that has the numbers, and every result that is computed from them."""

import csv
import html
import re
from dataclasses import replace
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.jobs.checks import robustness
from cepheid_sbi.report import page
from simulator.catalogue import with_warnings
from simulator.support.coded_text import Code, CodedText, has_code
from tests.support.models import quick
from validation.findings import Finding
from validation.on_mocks import comparison
from validation.outcome import Outcome

pytestmark = pytest.mark.xdist_group("caveats")
STORED = Path(__file__).parents[2] / "formats/1/result"
UNQUOTABLE = "not for quoting"


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr(page, "_save_figure", lambda section, stem: None)
    monkeypatch.setattr(page, "_picture", lambda stem: page._Picture(stem.name, "", 1))


@pytest.fixture(scope="module")
def run():
    """Its fits pass, and its network is held to an agreement with NUTS that none can reach."""
    model = quick().replace({"likelihood": "conditional"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(comparison, "MAX_SHIFT", 0.0)
        return cs.run(cs.simulate(model), model, simulations=1000, epochs=1, progress=False)


@pytest.fixture(scope="module")
def sound(run):
    assert run["nuts"].passed, run["nuts"]
    return replace(run["nuts"], summary=run["nuts"].summary | {"warnings": []})


def with_verdict(result, *rows, **changes):
    checks = result.summary["checks"] + [row.as_json() for row in rows]
    return replace(result, summary=result.summary | {"checks": checks} | changes)


def failed(result):
    return with_verdict(result, Finding("ess", "failed"), passed=False, problems=["Too few draws."])


def methods_in(folder):
    text = html.unescape((folder / "report.html").read_text("utf-8"))
    return re.search(r"Methods, to adapt for a paper</h2>\s*<p>(.*?)</p>", text)[1]


def tables_in(folder):
    """The part of the LaTeX that is typeset, and each row of the CSV."""
    typeset = re.sub(r"^%.*\n", "", (folder / "table.tex").read_text("utf-8"), flags=re.MULTILINE)
    return [typeset, *(folder / "table.csv").read_text("utf-8").splitlines()[1:]]


def everything_in(folder):
    with h5netcdf.File(folder / "posterior.nc") as file:
        draws = file["posterior"].attrs.get("verdict", "")
    chains = [path.read_text("utf-8").partition("\n")[0] for path in folder.glob("chains/*.txt")]
    distances = Table.read(folder / "distances.ecsv").meta.get("verdict", "")
    assert len(chains) > 1
    return [*tables_in(folder), methods_in(folder), draws, distances, *chains]


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (failed, "Failed: Effective sample size"),
        (lambda fit: with_verdict(fit, Finding("covariance", "warning")), "Milky Way is approximate"),
        (lambda fit: with_verdict(fit, Finding("overtones", "warning")), "modes are not known"),
        (lambda fit: with_verdict(fit, model_check={"status": "not checked"}), "was not checked"),
        (lambda fit: with_verdict(fit, model_check={"status": "gross misfit"}), "does not describe"),
        (lambda fit: with_verdict(fit, engine="npe"), "coverage test"),
    ],
)
def test_every_file_says_why_a_result_is_not_for_quoting(sound, spoil, said, tmp_path):
    spoil(sound).save(tmp_path / "out")
    for text in everything_in(tmp_path / "out"):
        assert UNQUOTABLE in text and said in text


def test_a_caveat_changes_nothing_that_programs_read_and_a_sound_result_has_none(sound, tmp_path):
    import getdist

    sound.save(tmp_path / "sound")
    failed(sound).save(tmp_path / "failed")
    assert not any(UNQUOTABLE in text for text in everything_in(tmp_path / "sound"))
    before, after = ((tmp_path / name / "table.csv").read_text("utf-8").splitlines() for name in ("sound", "failed"))
    assert [line.split(",")[:-1] for line in after] == list(csv.reader(before)) and after[0].endswith(",Verdict")
    for root in ("posterior", "by_chain"):
        samples = getdist.loadMCSamples(str(tmp_path / "failed/chains" / root), no_cache=True)
        np.testing.assert_allclose(samples["M_W"], sound.draws["M_W"])


def test_a_stored_result_from_before_the_table_of_checks_carries_its_failure(tmp_path):
    cs.load_result(STORED).save(tmp_path / "out")
    assert all("failed their checks" in text for text in everything_in(tmp_path / "out"))


def test_a_robustness_check_that_is_saved_later_reaches_every_file(sound, tmp_path, monkeypatch):
    def checked(status):
        problems = ["The halves differ."] if status == "failed" else []
        outcome = Outcome({"M_W": sound.summary["parameters"]["M_W"]}, {}, problems)
        outcome.findings.append(Finding("robustness", status))
        vars(outcome).update(variants={}, limit=3.0, systematics={"shifts": {}, "total": {"M_W": 0.01}, "rule": ""})
        monkeypatch.setattr(robustness, "check_robustness", lambda *_: outcome)
        cs.validate_robustness(out, progress=False).save(out / "robustness", overwrite=True)
        return cs.load_result(out)

    with_verdict(sound, warnings=["Mind the dust."]).save(out := tmp_path / "out")
    result = checked("failed")
    assert all("Robustness to other choices" in text and UNQUOTABLE in text for text in everything_in(out))
    assert result.summary["warnings"] == ["Mind the dust."] and np.array_equal(result.draws["M_W"], sound.draws["M_W"])
    assert checked("passed").passed and not any(UNQUOTABLE in text for text in everything_in(out))


def test_a_run_carries_its_own_verdict_and_repeats_none_of_its_parts(run, tmp_path):
    run.save(out := tmp_path / "out")
    assert not run.passed and all(UNQUOTABLE in text for text in [*tables_in(out), methods_in(out)])
    assert not any(UNQUOTABLE in text for text in everything_in(out / "nuts"))
    assert "source" not in {row["name"] for row in run.summary["checks"]}
    assert all("Boelts et al. 2025" in (folder / "report.html").read_text("utf-8") for folder in (out, out / "npe"))


def test_infer_makes_or_lists_every_check_that_fit_makes(run):
    def statuses(result):
        return {row["name"]: row["status"] for row in result.summary["checks"]}

    of_fit = statuses(run["nuts"])
    raw, reweighted = (cs.infer(run["nuts"].catalogue, run["network"], draws=2000, reweight=own) for own in (0, 1))
    for result in (raw, reweighted, run["npe"], run["npe-reweighted"]):
        made = statuses(result)
        assert {"density", "precision"} < of_fit.keys() <= made.keys() and made["precision"] == of_fit["precision"]
        assert made["density"] == ("not run" if result.summary["engine"] == "npe" else of_fit["density"])


def test_the_checks_of_an_anchor_are_listed_even_if_they_are_skipped():
    stored = cs.load_result(STORED)
    result = cs.infer(stored.catalogue, STORED.parent / "network", reweight=False, check=False, draws=200)
    skipped = {(row["name"], row["part"]) for row in result.summary["checks"] if row["status"] == "not run"}
    assert {("geometry", ""), ("scatter", "N4258"), ("sequences", "N4258")} < skipped


@pytest.mark.slow
def test_reweighted_draws_have_their_geometric_distances_checked():
    result = cs.infer(cs.load_result(STORED).catalogue, STORED.parent / "network", check=False, draws=2000)
    assert result.summary["engine"] == "npe-reweighted"
    assert result.summary["diagnostics"]["geometric_distances"].keys() == {"N4258"}


def test_a_warning_that_bears_on_the_verdict_keeps_its_code_in_a_file(tmp_path):
    reworded = CodedText.of(Code.UNKNOWN_MODES, "Any wording will do.")
    released = "No star's mode is given, so overtones may be hidden among them, which would flatten the slope."
    for warning, is_coded in ((reworded, True), (released, True), (str(reworded), False)):
        cs.write_catalogue(with_warnings(cs.simulate("mw"), warning), tmp_path / "stars.ecsv", overwrite=True)
        assert has_code(cs.read_catalogue(tmp_path / "stars.ecsv").warnings, Code.UNKNOWN_MODES) == is_coded


def test_a_comparison_does_not_pass_over_failed_fits(sound, tmp_path):
    bad = with_verdict(failed(sound), warnings=["Mind the dust."])
    assert repr(cs.compare(sound, sound, sound)).startswith("Passed.")
    assert not cs.compare(bad, bad, bad, bad).passed and not cs.compare(sound, bad).passed
    mixed = cs.compare(bad, sound, bad)
    assert repr(mixed).startswith("Rests on 2 fits that failed.") and "Passed" not in mixed._repr_html_()
    assert "result 1 and result 3: Mind the dust." in mixed.summary["warnings"]
    mixed.save(tmp_path / "out")
    assert all("result 3 did not pass" in text for text in tables_in(tmp_path / "out"))
    rows = csv.DictReader((tmp_path / "out/table.csv").read_text("utf-8").splitlines())
    assert [row["Own checks"] for row in rows] == ["failed", "passed", "failed"]


def test_h0_carries_its_calibrations_verdict(sound, real_data, tmp_path):
    assert "Mind the dust." in " ".join(cs.h0(with_verdict(sound, warnings=["Mind the dust."])).summary["warnings"])
    assert UNQUOTABLE not in repr(cs.h0(sound)) and not cs.h0(failed(sound)).passed
    check = cs.h0(with_verdict(sound, Finding("overtones", "warning")))
    check.save(tmp_path / "out")
    for text in (" ".join(repr(check).split()), check._repr_html_(), *tables_in(tmp_path / "out")):
        assert UNQUOTABLE in text and "modes are not known" in text


def test_distances_from_a_failed_calibration_say_so_in_every_file(sound, tmp_path):
    cs.distances(failed(sound), sound.catalogue, progress=False).save(out := tmp_path / "out")
    stars = Table.read(out / "distances.ecsv").meta.get("verdict", "")
    assert all(UNQUOTABLE in text for text in (*tables_in(out), methods_in(out), stars))
