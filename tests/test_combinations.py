"""Every pair of the model's main options is right in every consumer, or is refused in the words that the manual gives.

A mock comes from the simulator, so a fit that recovers its truth checks the simulator and the likelihood together.
"""

from pathlib import Path

import numpy as np
import pytest
import torch

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from tests.support import combinations
from tests.support.combinations import (
    ANCHOR,
    CONDITIONAL,
    EFFECT,
    EFFECT_SHIFT,
    FORWARD,
    LADDER,
    LIMITED_ANCHOR,
    OVERTONES,
    REFUSED,
    UNUSED,
    model_of,
    survey_for,
    with_effect,
)

LIMIT = 4.0  # standard errors; some 300 are tested, so a false failure has a chance of about 2%
QUIET = {"progress": False}
OWNERS = {"M33": "M33", "host1": "hosts"}  # the population whose limit each galaxy has


class Case:
    """A model, a mock of it, and the mock's fit. The fit has no effect, and so finds the sum of M_W and the effect."""

    def __init__(self, options):
        self.exact = model_of(options)
        self.model = with_effect(self.exact) if EFFECT in options else self.exact
        self.shift = EFFECT_SHIFT * (EFFECT in options)
        self.survey = survey_for(self.exact)
        self.mock = cs.simulate(self.model, like=self.survey)

    def fit(self, model):
        return cs.fit(self.mock, model, chains=1, draws=500, check=False, **QUIET)

    def infer(self, model):
        """A forward network's pilot fit ignores outliers and sky errors, which leaves it more to learn."""
        has_more_to_learn = model.likelihood == "forward" and (model.outliers or model.sky_errors)
        simulations, epochs = (4000, 3) if has_more_to_learn else (1000, 1)
        simulations = 500 if model.bands else simulations  # each costs ten times as much
        network = cs.train(self.mock, model, simulations=simulations, epochs=epochs, **QUIET)
        return cs.infer(self.mock, network, reweight=False, check=False, draws=2000)

    def pulls(self, result, shift=0.0):
        truth = {name: true - shift * (name in ("M_W", "M[V]", "M[H]")) for name, true in self.mock.truth.items()}
        return {
            name: (draws.mean() - truth[name]) / draws.std() for name, draws in result.draws.items() if name in truth
        }

    def stored_mock(self, folder):
        batch = cs.simulate_many(self.model, 2, self.parameters, self.survey, seed=2, **QUIET)
        batch.save(folder / "batch.npz")
        stored = cs.load_batch(folder / "batch.npz")[1]
        np.testing.assert_equal(dict(stored.columns), dict(batch[1].columns))
        return stored

    @property
    def parameters(self):
        return {name: self.mock.truth[name] for name in self.model.parameters}

    def distance_pulls(self, result, new):
        """Yield the pulls of two galaxies' moduli, or else of the Milky Way's distances against its parallaxes."""
        galaxies = [name for name in ("M33", "host1") if name in new.counts]
        is_kept = np.isin(np.char.partition(new["population"], "_")[:, 0], galaxies or ["MW"])
        magnitude = "H" if self.exact.bands else "mW"
        limits = {name: self.exact.values({}).get(f"{owner}.{magnitude}_max") for name, owner in OWNERS.items()}
        limits = {name: limits[name] for name in galaxies if limits[name]}
        band = "H" if limits and self.exact.bands else None
        found = cs.distances(result, new.select(is_kept), faint_limit=limits or None, limit_band=band, **QUIET)
        for name in galaxies:
            modulus = found.summary["parameters"][f"{name}.mu"]
            yield (modulus["mean"] - new.truth[f"{name}.mu"]) / modulus["sd"]
        if not galaxies:
            parallax = new["parallax"][is_kept] + new.truth["parallax_offset"] / 1000
            ratios = parallax * found.stars["distance"]
            yield (np.median(ratios) - 1) / np.hypot(0.02 * result.draws["M_W"].std() / 0.04, 0.003)

    def summary_pulls(self, mock):
        """Return the pulls of the mock's summaries among those that sbi's simulator gives at the same truth."""
        problem = cs.sbi_problem(self.model, like=self.mock)
        torch.manual_seed(0)
        simulated = problem.simulator(torch.tensor([[self.mock.truth[name] for name in problem.names]] * 100)).numpy()
        simulated = simulated[~np.isnan(simulated).all(axis=1)]  # a star far beyond a limit may leave a mock unfilled
        assert len(simulated) > 50
        spread = simulated.std(axis=0) + 1e-4 * (1 + np.abs(simulated).mean(axis=0))
        return (problem.observation(mock).numpy()[0] - simulated.mean(axis=0)) / spread


def worst(pulls):
    return np.abs(list(pulls)).max()


@pytest.mark.slow
@pytest.mark.parametrize("options", combinations.covering_set(), ids=", ".join)
def test_every_consumer_is_right(options, tmp_path):
    case = Case(options)
    if EFFECT in options:
        with pytest.raises(cs.InputError, match=combinations.NO_LIKELIHOOD):
            case.fit(case.model)
    result = case.fit(case.exact)
    pulls = case.pulls(result, case.shift)
    assert worst(pulls.values()) < LIMIT, pulls

    assert worst(case.distance_pulls(result, case.stored_mock(tmp_path))) < LIMIT
    assert worst(case.summary_pulls(case.mock)) < LIMIT + 1

    if {EFFECT, LIMITED_ANCHOR, CONDITIONAL, OVERTONES} <= set(options):  # the limit that docs/combinations.md states
        with pytest.raises(cs.InputError, match="could fill a catalogue"):
            case.infer(case.model)
        return
    neural = case.infer(case.model)
    pulls = case.pulls(neural)
    assert worst(pulls.values()) < LIMIT, pulls
    widths = {name: neural.draws[name].std() / result.draws[name].std() for name in case.exact.coefficients}
    assert EFFECT in options or max(widths.values()) < 3, widths


@pytest.mark.slow
def test_every_check_exposes_a_wrong_number(tmp_path):
    """The mock has the effect, and each consumer is given a model without it."""
    case = Case([FORWARD, LADDER, EFFECT])
    result = case.fit(case.exact)
    assert worst(case.pulls(result).values()) > LIMIT
    fainter = cs.simulate(case.exact, truth=case.parameters, seed=2)
    assert worst(case.distance_pulls(result, fainter)) > LIMIT
    assert worst(case.summary_pulls(fainter)) > LIMIT + 1
    assert worst(case.pulls(case.infer(case.exact)).values()) > LIMIT


@pytest.mark.parametrize("pair", REFUSED, ids=" + ".join)
def test_a_refused_pair_cannot_be_made_into_a_model(pair):
    with pytest.raises(cs.InputError, match=REFUSED[pair]):
        Case(pair)


@pytest.mark.parametrize("pair", UNUSED, ids=" + ".join)
def test_an_unused_table_is_warned_of(pair):
    case = Case([*pair, ANCHOR])
    assert UNUSED[pair] in " ".join(for_model(case.mock, case.model).warnings)


def test_the_manual_has_these_tables():
    page = (Path(__file__).parents[1] / "docs/combinations.md").read_text("utf-8")
    assert all(table in page for table in combinations.manual_tables())
