"""A Gaia-like sample with candidates to add to it, from the independent generator."""

import numpy as np
from astropy.table import Table

import cepheid_sbi as cs
from tests.support.gaia_like import gaia_like


def sample_and_candidates(stars, candidates, seed=0):
    """A catalogue, its proposed model, and further stars of the same survey as a catalogue and as a bare table."""
    whole = cs.read_catalogue(gaia_like(stars + candidates, np.random.default_rng(seed)))
    is_candidate = np.random.default_rng(seed).permutation(len(whole)) < candidates
    sample, others = whole.select(~is_candidate), whole.select(is_candidate)
    table = Table({key: others[key] for key in ("name", "l", "b", "logP", "mW")})
    return sample, cs.load_model(cs.propose_model(sample)), whole, table


def with_candidates(sample, whole, names):
    return whole.select(np.isin(whole["name"], [*sample["name"], *names]))
