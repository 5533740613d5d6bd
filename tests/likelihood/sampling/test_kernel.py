import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from likelihood.numerics.compilation import Compiled
from likelihood.sampling import kernel


def test_a_transition_leaves_a_skewed_density_as_it_is_unless_its_choices_are_not_random():
    """Chains that start from exact draws must end at exact draws. The long step makes the choices matter."""
    transitions = kernel.transitions(lambda z, shape: jnp.sum(jnp.exp(z) - shape * z))
    advance, rng = Compiled(transitions, jax.devices("cpu")[0]), np.random.default_rng(0)

    def p_value(random_keys):
        ends = []
        for start in np.log(rng.gamma(2.0, size=(3000, 2))):
            noise = kernel.Noise.drawn(2, rng)
            noise = noise._replace(keys=noise.keys * random_keys)
            with jax.enable_x64(True):
                ends.append(advance(start, np.array(2.0), noise, 10, 0.9, 10, 0.0).z)
        return stats.kstest(np.ravel(ends), stats.loggamma(2.0).cdf).pvalue

    assert p_value(random_keys=False) < 1e-3 < p_value(random_keys=True)
