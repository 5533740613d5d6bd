import matplotlib
import pytest
from fontTools.subset import Options
from matplotlib.figure import Figure

import cepheid_sbi as cs
from cepheid_sbi.cli.scribe import scribe
from cepheid_sbi.cli.tuning import tune_fonts
from tests.support.models import quick


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_scribe_writes_a_run_as_the_run_itself_does(tmp_path, monkeypatch):
    done = cs.run(None, quick(), simulations=600, epochs=1, progress=False)
    done.save(tmp_path / "own")
    monkeypatch.setattr(cs.Check, "save", lambda *_, **__: pytest.fail("The scribe gave up."))
    with scribe() as save:
        save(done, str(tmp_path / "scribe"), False)
    own, written = files_in(tmp_path / "own"), files_in(tmp_path / "scribe")
    assert written.keys() == own.keys() and "network/network.json" in own
    assert [name for name in own if own[name] != written[name] and not name.endswith(".pdf")] == []


def test_trimmed_fonts_leave_a_pdfs_page_as_it_was(tmp_path, monkeypatch):
    def page_and_size():
        figure = Figure()
        figure.text(0.1, 0.5, r"AVATAR, a fitted offset $\delta_\varpi$ in µas")
        with matplotlib.rc_context({"pdf.fonttype": 42, "pdf.compression": 0}):
            figure.savefig(tmp_path / "figure.pdf")
        content = (tmp_path / "figure.pdf").read_bytes()
        return content.partition(b"endstream")[0], len(content)

    monkeypatch.setattr(Options, "_drop_tables_default", list(Options._drop_tables_default))
    page, size = page_and_size()
    tune_fonts()
    assert b"tj" in page.lower() and (trimmed := page_and_size())[0] == page and trimmed[1] < size
