"""Normal integrals, quadrature, exp and log, and how JAX compiles them."""
