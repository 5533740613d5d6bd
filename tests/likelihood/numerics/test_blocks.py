import jax
import jax.numpy as jnp
import numpy as np

from likelihood.numerics import blocks
from likelihood.numerics.compilation import float64_settings

STARS = 5 * blocks.BLOCK
AXES = {"valid": 0, "x": 0, "modes": 1}


def by_star(vector, stars):
    return stars["valid"] * jnp.sin(stars["x"] * (vector @ stars["modes"]) + stars["shared"])


def test_blocks_give_the_same_terms_sum_and_gradients_as_all_the_stars_at_once():
    rng = np.random.default_rng(0)
    vector, x = rng.normal(size=3), rng.normal(size=STARS)
    stars = {"valid": rng.random(STARS), "x": x, "modes": rng.normal(size=(3, STARS)), "shared": np.array(0.3)}

    def at_once(vector, stars):
        return by_star(vector, stars).sum()

    def in_blocks(vector, x):
        return blocks.sum_in_blocks(at_once, vector, stars | {"x": x}, AXES, blocks.BLOCK, ["x"])

    with float64_settings():
        terms = blocks.map_in_blocks(lambda block: by_star(vector, block), stars, AXES)
        np.testing.assert_allclose(terms, by_star(vector, stars), atol=1e-12)
        expected = jax.value_and_grad(lambda vector, x: at_once(vector, stars | {"x": x}), (0, 1))(vector, x)
        for ours, theirs in zip(
            *map(jax.tree.leaves, (jax.value_and_grad(in_blocks, (0, 1))(vector, x), expected)), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)
