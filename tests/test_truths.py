"""A prior's `truth` is for mocks. No fit may depend on one."""

import numpy as np
import pytest
import torch

import cepheid_sbi as cs
from likelihood.coordinates import Coordinates
from likelihood.density.exact import Likelihood
from likelihood.density.tractability import intractable_terms
from simulator.design import make_design
from simulator.model.file import preset_names
from tests.support import schema
from tests.support.models import VARIANTS, c27_with, inferred

OPTIONS = dict(schema.options())
ABSENT = {"campaigns": {"C22": {"metallicity": "absent", "sigma_int": 0.06, "cuts": {"parallax_min": {"at": 0.3}}}}}
MODELS = {
    **{name: cs.load_model(name) for name in preset_names() if name != "extinction"},
    **VARIANTS,
    **{f"{kind}, absent": schema.BASE.replace(ABSENT | {"likelihood": kind}) for kind in ("chi2", "linearised")},
    **{
        f"{kind}, {option}": schema.BASE.replace(OPTIONS[option]).replace({"likelihood": kind})
        for kind in ("forward", "conditional")
        for option in ("outliers", "campaigns.C22.OH_gradient", "overtones.M_W", "galaxy.arms", "covariates")
    },
}


def with_other_truths(model):
    return model._with_priors(lambda prior: prior.model_copy(update={"truth": float(prior.from_normal(0.77))}))


class Recording(dict):
    def __init__(self, values, read):
        super().__init__(values)
        self.read = read

    def __getitem__(self, name):
        self.read.add(name)
        return super().__getitem__(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if not intractable_terms(model)])
def test_a_likelihood_infers_every_free_value_that_it_reads_and_is_prepared_without_truths(name, monkeypatch):
    import jax

    model, found, read = MODELS[name], [], set()
    catalogue = cs.simulate(model, stars=dict.fromkeys(model.campaigns, 30))
    for variant in (model, with_other_truths(model)):
        likelihood = Likelihood(variant, make_design(variant, catalogue))
        coordinates, data = Coordinates(likelihood.model, likelihood.priors), likelihood.prepare(catalogue)
        found.append([data, frame := coordinates.constants_for(catalogue), coordinates.start(catalogue, frame)])
    assert all(np.array_equal(*pair, equal_nan=True) for pair in zip(*map(jax.tree.leaves, found), strict=True))
    values = likelihood.values
    monkeypatch.setattr(likelihood, "values", lambda *given: Recording(values(*given), read))
    with jax.enable_x64(True):
        jax.eval_shape(likelihood.log_likelihood, np.zeros(len(likelihood.priors) + len(likelihood.latents)), data)
    assert {model.source_of(key) for key in read if model.is_free(key)} == likelihood.priors.keys()


def test_the_linearised_likelihood_asks_for_a_threshold_that_it_cannot_infer():
    with pytest.raises(cs.InputError, match=r"C22\.parallax_min.*Fix it to a number"):
        cs.fit(cs.simulate("mw"), {"extends": "mw", "likelihood": "linearised"})


@pytest.mark.slow
def test_other_truths_give_the_same_draws_from_both_engines():
    model = c27_with(
        cuts={"mW_min": {"width": inferred(0.1, 0.3)}, "logP_min": {"at": 0.5, "width": inferred(0.02, 0.2)}}
    )
    catalogue, models = cs.simulate(model), (model, with_other_truths(model))
    first, second = (cs.fit(catalogue, own, draws=50, progress=False) for own in models)
    assert first.summary == second.summary
    first, second = (cs.train(catalogue, own, simulations=600, epochs=1, progress=False)._posterior for own in models)
    assert all(map(torch.equal, first.estimator.state_dict().values(), second.estimator.state_dict().values()))
