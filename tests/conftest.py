import gc
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers inherit it, so that each program is compiled once
    _cache = tempfile.TemporaryDirectory(prefix="cepheid-sbi-tests-")
    os.environ["CEPHEID_SBI_CACHE"] = os.environ.get("CEPHEID_SBI_TEST_CACHE", _cache.name)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run in parallel
gc.set_threshold(200_000, 30, 100)  # with torch and JAX loaded, frequent collections take 5% of the time

settings.register_profile(
    "seeded", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Long tests come early, so that no worker is left with them at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/validation/on_mocks"))


def _needs(folder, what):
    if folder is None or not folder.is_dir():
        reason = f"needs {what}; see docs/contributing.md"
        pytest.fail(reason) if os.environ.get("CEPHEID_SBI_REQUIRE_DATA") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("CEPHEID_SBI_DATA")
    return _needs(Path(folder) if folder else None, "the real sample's files in CEPHEID_SBI_DATA")


@pytest.fixture(scope="session")
def samples(real_data):
    return _needs(real_data.parent / "samples", "other people's catalogues in samples/, beside CEPHEID_SBI_DATA")


@pytest.fixture(scope="session")
def more_samples(real_data):
    return _needs(real_data.parent / "more-samples", "other people's tables in more-samples/, beside CEPHEID_SBI_DATA")


@pytest.fixture(scope="session")
def cases(real_data):
    return _needs(real_data.parent / "cases", "the small tables in cases/, beside CEPHEID_SBI_DATA")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder; returns its exit status and all that it printed."""
    from cepheid_sbi.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cepheid-sbi", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, " ".join("".join(capsys.readouterr()).split())

    return run


@pytest.fixture(scope="module")
def shorter_chains():
    """`fit` stops at 2,000 effective samples, a Monte Carlo error of 0.02σ, for tests whose tolerances are whole σ."""
    from cepheid_sbi.jobs import fit

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "Plan", partial(fit.Plan, min_ess=2000))
        yield


@pytest.fixture(scope="session")
def network():
    """Really trained, on the default budget. Its tests share the xdist group "network"."""
    import cepheid_sbi

    return cepheid_sbi.train(None, "mw", progress=False)
