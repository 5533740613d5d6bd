"""The accuracy figures of the manual: `python -m benchmarks.accuracy [GROUP ...]`. Each group takes minutes."""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

import cepheid_sbi as cs
from benchmarks.groups import run_groups
from cepheid_sbi.execution.runner import Job
from cepheid_sbi.reading import for_model
from simulator.design import make_design
from simulator.model.description import Model, Tables
from simulator.support.tasks import Chunk, concatenate, stream
from tests.support.gaia_like import INDEX, TRUTH, gaia_like
from validation.engines import ExactEngine
from validation.of_fits.model_check import check_model, not_checked
from validation.of_fits.model_comparison import added_terms

Mock = tuple[cs.Catalogue, Model, Mapping[str, float]]  # with the model to fit it by, and its truth


def proposed(catalogue: cs.Catalogue) -> Model:
    return cs.load_model(cs.propose_model(catalogue))


def short_fit(catalogue: cs.Catalogue, model: Model, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], bool]:
    """The draws of a short fit, and whether it failed. Counts that vary are padded alike, to share compiled code."""
    counts = {name: (1, 2 * count) for name, count in catalogue.counts.items() if model.overtones}
    designed = model.replace({"likelihood": "forward"}) if model.single_stars == list(model.campaigns) else model
    engine = ExactEngine(model, make_design(designed, catalogue, counts))
    draws, failed = engine.fit_one(catalogue, engine.likelihood.prepare(catalogue), 500, rng)
    return dict(zip(engine.names, draws.T, strict=True)), failed


def study(label: str, make: Callable[[int], Mock], count: int, *, check: bool = True) -> None:
    """Fit every mock, and print the pulls and what the model check said."""
    _, first, truths = make(0)
    names = [name for name in first.coefficients if name in truths]

    def fit(number: int) -> Chunk:
        catalogue, model, truth = make(number)
        catalogue = for_model(catalogue, model)
        rng = stream(1, label, number)
        draws, failed = short_fit(catalogue, model, rng)
        checked = check_model(model, catalogue, draws, rng) if check else not_checked("")
        found = {
            "pulls": [(draws[name].mean() - truth[name]) / draws[name].std() for name in names],
            "failed": failed,
            "status": checked.status,
            "reddening": checked.reddening_finding(True).status == "failed",
            "needed": any(term.needed for term in added_terms(model, draws, [model.replace({"slope_break": None})])),
        }
        return {key: np.array([value]) for key, value in found.items()}

    found = concatenate(Job().runner()(label, fit, count))
    print(f"{label}: {count} mocks, {found['failed'].sum()} failed fits; {dict(Counter(found['status'].tolist()))}")
    print(f"  {found['reddening'].sum()} fail for reddening, and {found['needed'].sum()} are said to need a break")
    for name, pulls in zip(names, found["pulls"].T, strict=True):
        error = pulls.std() / count**0.5
        print(f"  {name}: mean pull {pulls.mean():+.2f} ± {error:.2f}, spread {pulls.std(ddof=1):.2f}", flush=True)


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


def _reddened(leak: float, changes: Tables, slope_break: float = 0.0) -> Callable[[int], Mock]:
    """Every second one has no E(B−V) column."""

    def make(number: int) -> Mock:
        rng = stream(0, f"leak {leak}, break {slope_break}", number)
        table = gaia_like(600, rng, leak=leak, slope_break=slope_break)
        table.remove_columns(["E(B-V)"] * (number % 2))
        catalogue = cs.read_catalogue(table, **INDEX)
        return catalogue, proposed(catalogue).replace(changes), TRUTH | {"leak": leak, "b_W_break": slope_break}

    return make


def reddening() -> None:
    study("A leak of −0.25", _reddened(-0.25, {}), 200)
    study("No leak", _reddened(0.0, {}), 100)


def reddening_ignored() -> None:
    without = {"reddening": False, "fiducial_relation": {"terms": False}}
    study("A leak of −0.25, fitted without the term", _reddened(-0.25, without), 200)
    study("No leak, fitted without the term", _reddened(0.0, without), 100)


def breaks() -> None:
    """`compare` says that a term is needed by the same function, from the fit that has it."""
    with_one = {"slope_break": {"change": {"normal": [0, 1]}}}
    for change in (0.0, 0.5):
        study(f"A break of {change}", _reddened(-0.25, with_one, change), 100, check=False)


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


if __name__ == "__main__":
    run_groups(gaia, overtones, densities, reddening, reddening_ignored, breaks, literal_cuts, false_alarms)
