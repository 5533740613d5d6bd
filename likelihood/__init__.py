"""The exact posterior, in JAX and numpyro."""
