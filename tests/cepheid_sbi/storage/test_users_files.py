"""Only what we can show that we wrote is ever removed."""

import shutil
from pathlib import Path

import pytest

import cepheid_sbi as cs
from cepheid_sbi.cli.output import deliver
from cepheid_sbi.execution.runner import job_key
from cepheid_sbi.storage import folders
from simulator.design import make_design
from simulator.model.file import to_toml
from tests.support.models import quick

RELEASED = Path(__file__).parents[2] / "formats" / "1"
BIAS = ("validate", "bias", "--model", "mock-c27", "--method", "chi2", "--mocks", 20)


def write(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(path))
    return paths


def survive(paths):
    return all(Path(path).read_text() == str(path) for path in paths)


def test_a_users_folders_of_our_names_are_kept(cli):
    own = write("out.partial/notes.txt", "out.partial/0123456789abcdef/data.npz", "out.replaced/summary.json")
    Path("other.partial").mkdir()
    assert (
        cli(*BIAS, "--out", "out")[0]
        == cli(*BIAS, "--out", "out", "--overwrite")[0]
        == cli(*BIAS, "--out", "other")[0]
        == 0
    )
    assert survive(own) and len(list(Path("out.partial").rglob("*"))) == 3 and Path("other.partial").is_dir()


@pytest.mark.slow
def test_overwriting_keeps_what_a_user_added_and_drops_the_old_results_checks(cli):
    result = cs.load_result(RELEASED / "result")
    result.save("out")
    assert cli("validate", "predictive", "out")[0] in (0, 1)
    result.save("out/variant")
    own = write("out/notes.txt", "out/figures/mine.pdf", "out/chains/mine.txt", "out/predictive/remarks.txt")
    assert cli(*BIAS, "--out", "out", "--overwrite")[0] == 0
    left = {str(path) for path in Path("out").rglob("*.*") if "variant" not in path.parts}
    page = {
        f"out/{name}"
        for name in ["summary.json", "report.html", "table.tex", "table.csv", "figures/pulls.png", "figures/pulls.pdf"]
    }
    assert survive(own) and left == page | set(own) and cs.load_result("out/variant").summary == result.summary
    write("out/model.toml")  # which a check does not write, and a result does
    result.save("out", overwrite=True)
    assert Path("out/model-2.toml").read_text() == "out/model.toml" and cs.load_result("out").model == result.model
    assert sorted(path.name for path in Path().iterdir()) == ["out"]


def test_another_programs_summary_and_report_are_not_taken_for_ours(cli):
    own = write("out/summary.json", "out/report.html")
    status, printed = cli(*BIAS, "--out", "out", "--overwrite")
    assert status == 2 and "not a cepheid-sbi result" in printed and survive(own)


@pytest.mark.parametrize("left_its_draft", [True, False])
def test_an_overwrite_that_the_first_release_left_half_done_recovers(tmp_path, left_its_draft):
    shutil.copytree(RELEASED / "result", tmp_path / "out.replaced")
    if left_its_draft:
        (tmp_path / ".out.0123abcd.tmp").mkdir()
    # Without the draft it could be a user's own copy, so it stays.
    assert (
        cs.load_result(tmp_path / "out").distances is not None
        and (tmp_path / "out.replaced").exists() != left_its_draft
    )


def test_a_jobs_key_follows_what_its_chunks_depend_on():
    key = job_key("train", quick(), 500, 0)
    assert key == job_key("train", quick().replace({"misfit": "warn"}), 500, 0)
    assert key != job_key("train", quick().replace({"relation": {"Z_W": -0.2}}), 500, 0)
    assert key != job_key("train", quick(), 500, 1)
    assert "misfit" not in to_toml(quick()) and make_design(quick())["C27"].template is None


@pytest.mark.slow
@pytest.mark.parametrize("when", ["working", "writing"])
def test_of_two_jobs_with_one_output_the_later_keeps_its_work_beside_the_first(tmp_path, monkeypatch, when):
    first, out = cs.load_result(RELEASED / "result"), tmp_path / "out"
    second, rename = cs.validate_predictive(first, progress=False), Path.rename

    def overtaken(draft, target):
        monkeypatch.setattr(Path, "rename", rename)
        first.save(out)
        return rename(draft, target)

    def work(_):
        first.save(out) if when == "working" else monkeypatch.setattr(Path, "rename", overtaken)
        return second

    with pytest.raises(cs.InputError, match="out-2"):
        deliver(work, str(out), overwrite=False)
    assert cs.load_result(out).summary == first.summary and (tmp_path / "out-2/figures/predictive.pdf").exists()


def test_a_file_that_appears_while_we_write_is_not_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "check_writable", lambda *_, **__: write(tmp_path / "mock.ecsv"))
    with pytest.raises(cs.InputError, match="already exists"):
        cs.write_catalogue(cs.simulate(quick()), tmp_path / "mock.ecsv")
    assert survive([tmp_path / "mock.ecsv"])
