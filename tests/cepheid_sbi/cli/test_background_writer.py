from pathlib import Path

import pytest

import cepheid_sbi as cs
from cepheid_sbi.cli.background_writer import background_writer


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_the_background_writer_writes_a_result_as_the_result_itself_does(tmp_path, monkeypatch):
    result = cs.load_result(Path(__file__).parents[2] / "formats/2/result")
    result.save(tmp_path / "own")
    with background_writer() as save, pytest.raises(cs.InputError, match="already exists"):
        save(result, str(tmp_path / "own"), False)
    monkeypatch.setattr(cs.Result, "save", lambda *_, **__: pytest.fail("The background writer gave up."))
    with background_writer() as save:
        save(result, str(tmp_path / "background"), False)
    own, written = files_in(tmp_path / "own"), files_in(tmp_path / "background")
    assert written.keys() == own.keys()
    dated = (".pdf", "posterior.nc", "summary.json")  # the last has the checksum of the one before
    assert [name for name in own if own[name] != written[name] and not name.endswith(dated)] == []
    first, second = (cs.load_result(tmp_path / name) for name in ("own", "background"))
    assert first.posterior.equals(second.posterior) and first.summary["parameters"] == second.summary["parameters"]
