import os
import signal
import time
from contextlib import ExitStack

import numpy as np
import pytest
import torch
from distributed import LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import cepheid_sbi as cs
from cepheid_sbi.execution.runner import Runner, job_key
from simulator.support.tasks import no_progress, stream
from simulator.support.threads import one_blas_thread
from tests.support.models import quick


def test_a_killed_worker_loses_nothing_and_repeats_nothing(tmp_path):
    def chunk(number):
        if number == 7 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.05)
        return {"draws": np.random.default_rng(number).random(3), "worker": np.array(os.getpid())}

    reported = []
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        chunks = Runner("job", 1, cluster.scheduler_address, tmp_path, lambda *state: reported.append(state[1]))(
            "", chunk, 20
        )
    assert (tmp_path / "killed").exists() and reported == list(range(21))
    assert all(np.array_equal(part["draws"], np.random.default_rng(i).random(3)) for i, part in enumerate(chunks))
    assert os.getpid() not in {part["worker"].item() for part in chunks}


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    options = {"simulations": 12_000, "epochs": 1, "progress": False}
    alone, shared = (cs.train(None, quick(), jobs=jobs, **options)._posterior.estimator.state_dict() for jobs in (1, 2))
    assert all(torch.equal(alone[key], shared[key]) for key in alone)
    first, second = (cs.validate_bias(quick(), mocks=20, jobs=jobs, progress=False).summary for jobs in (1, 2))
    assert first == second


def test_only_missing_or_damaged_chunks_are_made_again(tmp_path):
    made = []

    def run(key):
        return Runner(key, 1, None, tmp_path, no_progress)(
            "", lambda i: made.append(i) or {"x": stream(0, "", i).random(2)}, 5
        )

    whole = run("a")
    (tmp_path / "a" / "chunk-1.npz").unlink()
    (tmp_path / "a" / "chunk-3.npz").write_bytes(b"PK\x03\x04half")
    assert np.array_equal([part["x"] for part in run("a")], [part["x"] for part in whole]) and sorted(made[5:]) == [
        1,
        3,
    ]


def test_a_job_key_follows_the_model_and_its_rules():
    def rule(limit):
        return lambda stars: stars["mW"] < limit

    models = [
        quick(),
        quick().replace({"as_published": True}),
        *(quick().with_rule("C27", rule(limit)) for limit in (5, 6)),
    ]
    assert len({job_key(model) for model in models}) == 4 and job_key(quick()) == job_key(quick())


def test_blas_gets_its_threads_back_when_the_last_of_two_overlapping_users_leaves():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), ExitStack(), ExitStack()
        first.enter_context(one_blas_thread())
        second.enter_context(one_blas_thread())
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == before != {1}
