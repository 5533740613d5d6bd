import hashlib
import os
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import pytest

import cepheid_sbi as cs
from cepheid_sbi.data import downloads


class Handler(SimpleHTTPRequestHandler):
    """It is busy for as many requests as there are files called busy-*."""

    def do_GET(self):
        if busy := next(Path(self.directory).glob("busy-*"), None):
            busy.unlink()
            self.send_error(503)
        else:
            super().do_GET()


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(downloads, "time", SimpleNamespace(sleep=taken.append))
    return taken


@pytest.fixture
def upstream(tmp_path, monkeypatch, pauses):
    """A server of our own on loopback, standing in for every upstream file."""
    (served := tmp_path / "served").mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for key in downloads.FILES:
        (served / key).write_text(key)
        url = f"http://127.0.0.1:{server.server_port}/{key}"
        monkeypatch.setitem(downloads.FILES, key, downloads.Upstream(url, hashlib.sha256(key.encode()).hexdigest()))
    monkeypatch.delenv("CEPHEID_SBI_DATA", raising=False)
    monkeypatch.setenv("CEPHEID_SBI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def stop():
        server.shutdown()
        server.server_close()

    yield served, stop
    stop()


def test_files_are_downloaded_once(upstream, cli):
    assert cli("data", "fetch")[0] == 0
    upstream[1]()
    assert {path.name for path in cs.fetch_data().iterdir()} == set(downloads.FILES)


def test_a_busy_server_is_tried_again_after_longer_pauses_and_a_missing_file_is_not(upstream, pauses):
    for number in range(2):
        (upstream[0] / f"busy-{number}").touch()
    assert downloads.locate(["stars"])["stars"].read_text() == "stars" and 0 < pauses[0] < pauses[1]
    (upstream[0] / "y").unlink()
    with pytest.raises(cs.InputError, match="404"):
        downloads.locate(["y"])
    assert len(pauses) == 2


@pytest.mark.parametrize(("umask", "mode"), [(0o002, 0o664), (0o077, 0o600)])
def test_a_download_follows_the_umask(upstream, umask, mode):
    before = os.umask(umask)
    try:
        assert downloads.locate(["stars"])["stars"].stat().st_mode & 0o777 == mode
    finally:
        os.umask(before)


def test_a_wrong_download_is_refused_and_not_kept(upstream):
    (upstream[0] / "stars").write_text("something else")
    with pytest.raises(cs.InputError, match="failed its checksum"):
        cs.fetch_data()
    assert not list(downloads.data_folder().iterdir())


def test_without_a_network_it_says_which_files_go_where(upstream, cli):
    upstream[1]()
    status, printed = cli("fit", "sh0es")
    assert status == 2 and str(downloads.data_folder()) in printed
    assert all(
        file.url in printed for key, file in downloads.FILES.items() if key not in ("C", *downloads.LADDER_FILES)
    )


def test_a_failed_covariance_is_not_tried_on_every_read_but_by_fetch_or_the_next_day(upstream, tmp_path, cli):
    (upstream[0] / "C").rename(upstream[0] / "away")
    assert "404" in downloads.try_download_covariance()
    (upstream[0] / "away").rename(upstream[0] / "C")
    reason = downloads.try_download_covariance()
    assert "404" in reason and "data fetch" in reason and not downloads.full_covariance_file()
    for record in (path for path in (tmp_path / "cache").rglob("*") if path.is_file()):
        os.utime(record, (record.stat().st_mtime - 25 * 3600,) * 2)
    assert not downloads.try_download_covariance()

    downloads.full_covariance_file().unlink()
    (upstream[0] / "C").write_text("damaged")
    assert "checksum" in downloads.try_download_covariance()
    (upstream[0] / "C").write_text("C")
    assert cli("data", "fetch")[0] == 0
    upstream[1]()
    assert not downloads.try_download_covariance() and downloads.full_covariance_file().read_text() == "C"


def test_a_refused_covariance_leaves_every_required_file_fetched(upstream, cli):
    (upstream[0] / "C").unlink()
    status, printed = cli("data", "fetch")
    assert {path.name for path in downloads.data_folder().iterdir()} == set(downloads.FILES) - {"C"}
    assert status == 0 and "Warning" in printed and "404" in printed and downloads.FILES["C"].url in printed
    with pytest.raises(cs.InputError, match="404"):
        cs.fetch_data()


def test_a_users_folder_is_checked_and_never_written_to(upstream, tmp_path, monkeypatch):
    (own := tmp_path / "own").mkdir()
    monkeypatch.setenv("CEPHEID_SBI_DATA", str(own))
    with pytest.raises(cs.InputError, match="nothing is downloaded"):
        cs.fetch_data()
    assert not list(own.iterdir())
    (own / "stars").write_text("altered")
    with pytest.raises(cs.InputError, match="fails its checksum"):
        downloads.locate(["stars"])
