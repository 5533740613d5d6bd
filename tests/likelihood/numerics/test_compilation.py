import jax
import numpy as np

from likelihood.numerics.compilation import Compiled, as_one_kernel


def uses_one_argument(x, ignored, empty):
    return jax.numpy.sin(x).sum() * x + empty.sum() + 0 * ignored["count"]


ARGUMENTS = np.arange(8.0), {"count": 3, "flags": np.ones((2, 2), bool)}, np.zeros((0, 5))


def test_a_kernel_may_ignore_arguments_and_take_empty_ones():
    found = Compiled(uses_one_argument, jax.devices("cpu")[0])(*ARGUMENTS)
    np.testing.assert_allclose(found, np.sin(np.arange(8)).sum() * np.arange(8), rtol=1e-5)


def test_xla_keeps_the_kernel_whole():
    """If a new JAX ignores the mark, results stay right and sampling takes three times as long."""
    entry = as_one_kernel(uses_one_argument).lower(*ARGUMENTS).compile().as_text().split("\nENTRY")[1]
    assert entry.count(" call(") == 1 and " fusion(" not in entry
