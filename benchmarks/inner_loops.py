"""Times one short burst for each line of its input, so that two commits can take turns faster than the machine drifts.

It is run as a file, with either commit on the path.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import cepheid_sbi as cs
from likelihood.density.exact import Likelihood
from likelihood.numerics.compilation import as_one_kernel
from simulator.design import make_design
from simulator.generation import mocks


def gradient_loop(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """As a sampler has it. Each point depends on the last gradient, so that no evaluation can be skipped."""
    gradient = jax.value_and_grad(function)

    def loop(x: Any, arrays: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, last: gradient(x + 1e-15 * last[1], arrays), (0.0, x))

    return loop


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model = cs.load_model("mw")
    catalogue = cs.read_catalogue("sh0es")
    likelihood = Likelihood(model, make_design(model, catalogue))
    point = np.array([prior.fiducial for prior in likelihood.priors.values()])
    data = likelihood.prepare(catalogue)
    loop = as_one_kernel(gradient_loop(likelihood.log_likelihood, 3000))
    trained = model.for_training()
    design = make_design(trained)
    rng = np.random.default_rng(0)
    bursts = {
        "gradients": lambda: jax.block_until_ready(loop(point, data)),
        "catalogues": lambda: mocks.simulate(trained, design, mocks.draw_from_prior(trained, 1000, rng), rng),
    }
    for line in sys.stdin:
        start = time.perf_counter()
        bursts[line.strip()]()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
