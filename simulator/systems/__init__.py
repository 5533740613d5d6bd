"""Systems, which are galaxies with one distance modulus each, and the indicators that measure those moduli."""
