"""Selection rules: some that repeat built-in cuts, and a completeness that no cut can express."""

import numpy as np
from scipy.special import expit, ndtr

import cepheid_sbi as cs


def bright(stars, limit, width):
    return ndtr((limit - stars["mW"]) / width)


def near(stars):
    return ndtr((stars["parallax"] - 0.35) / 0.1)


def long_period(stars):
    return ndtr((stars["logP"] - 0.9) / 0.01)


def completeness(stars, depth):
    """A magnitude limit that is 1.5 mag brighter towards the Galactic centre than away from it."""
    return expit((depth - 0.75 * np.cos(np.radians(stars["l"])) - stars["mW"]) / 0.3)


def uncut(stars):
    """The paper's C22 with `stars` stars and no cut."""
    return cs.load_model("mw").replace({"campaigns": {"C27": False, "C22": {"stars": stars, "cuts": False}}})


def built_in(stars, limit=8.0):
    cuts = {"mW_max": {"at": limit, "width": 0.5}, "parallax_min": {"at": 0.35, "width": 0.1}}
    return uncut(stars).replace({"campaigns": {"C22": {"cuts": cuts | {"logP_min": {"at": 0.9, "width": 0.01}}}}})


def as_rules(stars, limit=8.0):
    model = uncut(stars).with_rule("C22", bright, limit=limit, width=0.5)
    return model.with_rule("C22", near).with_rule("C22", long_period)


def incomplete(stars=64):
    """A survey with the `completeness`, whose depth is inferred and whose periods have narrow priors."""
    periods = {"mu_logP": {"normal": [0.8, 0.1]}, "sigma_logP": {"normal": [0.25, 0.05], "low": 0.1}}
    metals = {"mu_OH": {"normal": [0.1, 0.1]}, "sigma_OH": {"normal": [0.12, 0.03], "low": 0.03}}
    model = uncut(stars).replace({"campaigns": {"C22": periods | metals | {"distance": [0.3, 6.0]}}})
    return model.with_rule("C22", completeness, depth={"uniform": [6.5, 8.5], "truth": 7.5})
