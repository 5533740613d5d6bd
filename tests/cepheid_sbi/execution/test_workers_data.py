"""What a Dask worker is sent, and that it needs no data files."""

import os
import pickle
import time

import numpy as np
import pytest
from astropy.io import fits
from distributed import LocalCluster

import cepheid_sbi as cs
from cepheid_sbi.data import downloads, ladder
from cepheid_sbi.execution.runner import Runner
from simulator.support.tasks import no_progress
from simulator.systems.errors import cepheid_errors

pytestmark = pytest.mark.xdist_group("workers without data")


@pytest.fixture(scope="module")
def run_on_workers(tmp_path_factory):
    """Return a runner on two workers whose folder of data files is empty."""
    environment = {"CEPHEID_SBI_DATA": str(tmp_path_factory.mktemp("empty"))}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, env=environment
    ) as cluster:
        yield Runner("job", 1, cluster.scheduler_address, None, no_progress)


@pytest.mark.parametrize("covariance", ["approximate", "full"])
def test_a_worker_without_the_files_has_the_ladders_covariance(
    covariance, run_on_workers, real_data, tmp_path, monkeypatch
):
    for file in (file for file in real_data.iterdir() if file.name != downloads.FILES["C"].name):
        (tmp_path / file.name).symlink_to(file)
    if covariance == "full":
        fits.writeto(tmp_path / downloads.FILES["C"].name, 0.1 * np.eye(3492, dtype="f4") + np.float32(0.002))
    monkeypatch.setenv("CEPHEID_SBI_DATA", str(tmp_path))
    stars = ladder.upper_rungs().select(np.s_[::30])

    def chunk(number):
        with pytest.raises(cs.InputError, match="files are missing"):
            downloads.locate(["y"])
        return {"root": cepheid_errors(stars, 0.0).root}

    (found,) = run_on_workers("", chunk, 1)
    assert np.array_equal(found["root"], cepheid_errors(stars, 0.0).root) and np.tril(found["root"], -1).any()
    assert len(pickle.dumps(stars)) < (41e6 if covariance == "full" else 3e6)  # the correlation itself is 78 MB


class Counted:
    """Adds a character to a file whenever it is pickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        with self.path.open("a") as file:
            file.write("x")
        return Counted, (self.path,)


def test_a_jobs_data_are_packed_once_and_not_for_each_chunk(run_on_workers, tmp_path):
    data = Counted(tmp_path / "count")

    def chunk(number):
        time.sleep(0.1)
        return {"name": np.array(data.path.name), "worker": np.array(os.getpid())}

    chunks = run_on_workers("", chunk, 20)
    assert (tmp_path / "count").read_text() == "x"
    assert len({part["worker"].item() for part in chunks}) == 2
