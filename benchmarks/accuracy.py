"""The accuracy figures of the manual: `python -m benchmarks.accuracy [GROUP ...]`. Each group takes minutes."""

import sys
import tomllib
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

import cepheid_sbi as cs
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.reading import for_model
from likelihood.density.exact import Likelihood
from simulator.design import make_design
from simulator.model.description import SHARED, Model, Tables
from simulator.support.tasks import Chunk, concatenate, stream
from tests.support.gaia_like import TRUTH, gaia_like
from validation.engines import ExactEngine
from validation.of_fits.model_check import check_model

Mock = tuple[cs.Catalogue, Model, Mapping[str, float]]  # with the model to fit it by, and its truth


def proposed(catalogue: cs.Catalogue) -> Model:
    return cs.load_model(tomllib.loads(cs.propose_model(catalogue)))


def study(label: str, make: Callable[[int], Mock], count: int, *, check: bool = True) -> None:
    """Fit every mock, and print the pulls and what the model check said."""
    first, model, _ = make(0)
    first = for_model(first, model)
    # A proposal's priors do not depend on the stars, so one compilation serves all. Its rough relation does, and
    # enters through the prepared arrays.
    design = make_design(
        model.replace({"likelihood": "forward"}),
        first,
        {name: (1, 2 * n) for name, n in first.counts.items() if model.overtones},
    )
    engine = ExactEngine(model, design)

    def fit(number: int) -> Chunk:
        catalogue, own, truth = make(number)
        assert own.without_truths().parameters == model.without_truths().parameters
        catalogue, rng = for_model(catalogue, own), stream(1, label, number)
        draws, failed = engine.fit_one(catalogue, Likelihood(own, design).prepare(catalogue), 500, rng)
        named = dict(zip(engine.names, draws.T, strict=True))
        found = {"pulls": [(named[name].mean() - truth[name]) / named[name].std() for name in SHARED], "failed": failed}
        found["status"] = check_model(own, catalogue, named, rng).status if check else "not checked"
        return {key: np.array([value]) for key, value in found.items()}

    found = concatenate(Job().runner()(label, fit, count))
    print(f"{label}: {count} mocks, {found['failed'].sum()} failed fits; {dict(Counter(found['status'].tolist()))}")
    for name, pulls in zip(SHARED, found["pulls"].T, strict=True):
        print(
            f"  {name}: mean pull {pulls.mean():+.2f} ± {pulls.std() / count**0.5:.2f}, spread {pulls.std(ddof=1):.2f}"
        )


def _gaia(changes: Tables, **options: float) -> Callable[[int], Mock]:
    def make(number: int) -> Mock:
        catalogue = cs.read_catalogue(gaia_like(600, stream(0, "Gaia-like", number), **options))
        return catalogue, proposed(catalogue).replace(changes), TRUTH

    return make


def gaia() -> None:
    study("Gaia-like", _gaia({}), 200)


def overtones() -> None:
    study("Gaia-like, with overtones", _gaia({}, overtones=0.4), 100)


def densities() -> None:
    for density in ("galaxy", "flat"):
        study(f"Gaia-like, density '{density}'", _gaia({"distance_density": density}), 100, check=False)


def literal_cuts() -> None:
    real = cs.read_catalogue("sh0es")

    def make(number: int, model: Model | None) -> Mock:
        catalogue = cs.simulate("mw-literal-cuts", stars={"C22": 420, "C27": 220}, like=real, seed=number)
        return catalogue, model or proposed(catalogue), catalogue.truth

    study("The surveys' own cuts, mw-conditional", lambda number: make(number, cs.load_model("mw-conditional")), 100)
    study("The surveys' own cuts, as proposed", lambda number: make(number, None), 100)


def false_alarms() -> None:
    model = cs.load_model("mw")
    for stars in ({"C22": 42, "C27": 22}, {"C22": 420, "C27": 220}):

        def make(number: int, stars: Mapping[str, int] = stars) -> Mock:
            catalogue = cs.simulate(model, stars=stars, seed=number)
            return catalogue, model, catalogue.truth

        study(f"mw, {sum(stars.values())} stars", make, 500)


GROUPS = {group.__name__: group for group in (gaia, overtones, densities, literal_cuts, false_alarms)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - GROUPS.keys():
        sys.exit(f"No group {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    for name in sys.argv[1:] or GROUPS:
        GROUPS[name]()
