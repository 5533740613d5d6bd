"""Times one short burst for each line of its input, so that two commits can take turns faster than the machine drifts.

It is run as a file, with either commit on the path.
"""

import sys
import time
from functools import partial

import jax
import numpy as np

import cepheid_sbi as cs
from cepheid_sbi.cli.tuning import tune_process
from simulator.design import make_design

try:
    from likelihood.density.exact import Likelihood
    from likelihood.numerics.compilation import Compiled
    from simulator.generation import mocks

    compiled = partial(Compiled, program="3,000 gradients of mw")
except ImportError:  # as the first release had them
    from likelihood.compilation import compiled
    from likelihood.exact import Likelihood

    from simulator import mocks


def main() -> None:
    tune_process()
    jax.config.update("jax_enable_x64", True)
    model, catalogue, rng = cs.load_model("mw"), cs.read_catalogue("sh0es"), np.random.default_rng(0)
    likelihood, trained = Likelihood(model, make_design(model, catalogue)), model.for_training()
    point, data = np.array([prior.fiducial for prior in likelihood.priors.values()]), likelihood.prepare(catalogue)
    gradient, design = jax.value_and_grad(likelihood.log_likelihood), make_design(trained)
    loop = compiled(  # each point depends on the last gradient, so that no evaluation can be skipped
        lambda x, arrays: jax.lax.fori_loop(0, 3000, lambda _, last: gradient(x + 1e-15 * last[1], arrays), (0.0, x)),
        likelihood.device,
    )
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
