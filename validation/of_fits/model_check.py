"""Does a fit's model describe its catalogue? The predictive check and the stars' residuals, under one verdict."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, stars_of
from simulator.design import Design, make_design
from simulator.model.description import Model
from simulator.model.usage import is_simple, needed_functions
from simulator.support.tasks import Progress, no_progress
from simulator.support.threads import one_blas_thread
from validation.findings import Finding, finding
from validation.of_fits.advice import OF_A_LADDER, advice
from validation.of_fits.column_trends import REDDENING, axes_of
from validation.of_fits.galaxies.checks import check_galaxy, check_ladder_galaxies
from validation.of_fits.ladder.residuals import LadderResiduals
from validation.of_fits.predictive import Marginals, replicates
from validation.of_fits.residuals import COLUMN, Residuals, at_the_mean
from validation.of_fits.sequences import Sequences
from validation.of_fits.slopes import OwnSlope, Slopes
from validation.outcome import Json, Outcome

# limits on the smallest p-value times the number of tests
GROSS = 0.001
MILD = 0.05
_FINDINGS = {
    "mW": "the magnitudes are not distributed as the model predicts",
    "parallax": "the parallaxes are not distributed as the model predicts",
    "logP": "the periods are not distributed as the model predicts",
    "tails": "stars lie further from the relation than the model allows",
    "scatter": "the residuals are larger than the errors and the scatter allow",
    "trends": "the residuals' trends, taken together, are too large",
    "cut": "small parallaxes are missing, as if the sample had been cut on parallax or its signal-to-noise",
    "sequences": "the stars lie on two parallel sequences",
    "slopes": "the galaxies' slopes differ",
    **{axis: f"the residuals trend with {axis}" for axis in ("distance", "period", "metallicity", "position")},
}
_MOST_NAMED = 5


class Test(NamedTuple):
    population: str
    kind: str  # a key of _FINDINGS, or a column
    p_value: float


@dataclass(frozen=True)
class ModelCheck:
    status: Literal["passed", "mild misfit", "gross misfit", "not checked"]
    message: str = ""
    tests: list[Test] = field(default_factory=list)
    worst_stars: dict[str, float] = field(default_factory=dict)  # their residuals, in σ
    slopes: dict[str, OwnSlope] = field(default_factory=dict)
    of_galaxies: Outcome = field(default_factory=lambda: Outcome({}))  # the checks of each galaxy's own stars

    @property
    def p_value(self) -> float:
        return min([test.p_value * len(self.tests) for test in self.tests] + [1.0])

    def finding(self, may_fail: bool = True) -> Finding:
        if self.status == "not checked":
            return Finding("model_check", "not run")
        value = f"p = {max(self.p_value, 1e-99):.1g}" if self.tests else "too few mocks"
        passed = self.status != "gross misfit" or not may_fail
        return finding("model_check", passed, value, f"≥ {GROSS}", doubtful=self.status != "passed")

    def finding_of_reddening(self, may_fail: bool) -> Finding:
        if not (own := [test.p_value for test in self.tests if test.kind == COLUMN + REDDENING]):
            return Finding("reddening", "not run")
        p_value = min(min(own) * len(self.tests), 1.0)
        passed = p_value >= GROSS or not may_fail
        return finding("reddening", passed, f"p = {max(p_value, 1e-99):.1g}", f"≥ {GROSS}", doubtful=p_value < MILD)

    def as_json(self) -> Json:
        found: Json = {"p_value": self.p_value, "worst_stars": self.worst_stars} if self.tests else {}
        tests = {f"{test.population}.{test.kind}": test.p_value for test in self.tests}
        found |= {"slopes": {name: own._asdict() for name, own in self.slopes.items()}} if self.slopes else {}
        return {"status": self.status, "message": self.message, **found, "tests": tests}


def not_checked(reason: str) -> ModelCheck:
    return ModelCheck("not checked", f"The model was not checked against the catalogue: {reason}.")


@one_blas_thread()
def check_model(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    rng: np.random.Generator,
    progress: Progress = no_progress,
    design: Design | None = None,
) -> ModelCheck:
    """`design` is the catalogue's own, if that is at hand."""
    if is_simple(model) and model.campaigns:
        return not_checked(f"the {model.likelihood} likelihood has no check")
    if lacking := set(needed_functions(model)) - model.functions.keys():
        return not_checked(f"simulating it needs the Python function '{min(lacking)}'")
    if not all(np.isfinite(values).all() for values in draws.values()):
        return not_checked("the posterior's draws are not finite")
    model = model.without_truths()
    of_galaxies = Outcome({})
    for name in model.anchors:
        of_galaxies = of_galaxies.joined(check_galaxy(model, name, draws, catalogue).of_part(name))
    ladder = LadderResiduals(model, catalogue) if model.ladder and not model.ladder.hosts.effects else None
    if ladder:
        of_galaxies = of_galaxies.joined(check_ladder_galaxies(model, ladder, float(at_the_mean(model, draws)["b_W"])))
    check = _check_populations_and_ladder(model, catalogue, draws, ladder, rng, progress, design)
    return replace(check, of_galaxies=of_galaxies if model.misfit == "fail" else of_galaxies.as_warnings())


def _check_populations_and_ladder(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    ladder: LadderResiduals | None,
    rng: np.random.Generator,
    progress: Progress,
    design: Design | None,
) -> ModelCheck:
    check = ModelCheck("passed")
    if model.populations:
        own = {name: sample for name, sample in (design or make_design(model, catalogue)).items() if not sample.ladder}
        stars = catalogue.select(np.isin(catalogue["population"], list(own))) if model.ladder else catalogue
        check = _against_replicates(model, stars, draws, own, rng, progress)
    if check.message:
        return check
    if ladder:
        furthest = check.worst_stars | _furthest(ladder.names, ladder.scores)
        worst = _furthest(np.array(list(furthest)), np.array(list(furthest.values())))
        check = replace(check, tests=check.tests + [Test(*test) for test in ladder.p_values()], worst_stars=worst)
    if not check.tests:
        return not_checked("the ladder's tests do not allow for an effect on its hosts")
    return _verdict(model, catalogue, check.tests, check.worst_stars, check.slopes)


def _against_replicates(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    design: Design,
    rng: np.random.Generator,
    progress: Progress,
) -> ModelCheck:
    """The tests, not yet judged; or a verdict with its message, if too few replicates could be made."""
    made = 0
    values = at_the_mean(model, draws)
    wanted = int(np.clip(600_000 // len(catalogue), 100, 1000))
    marginals = Marginals(model, catalogue, {name: [name] for name in model.campaigns})
    slopes = Slopes(model, catalogue, values)
    by_population = {}
    for name in model.populations:
        columns = axes_of(model, catalogue, name) if name in model.campaigns else {}
        by_population[name] = Residuals(model, name, values, stars_of(catalogue, name), columns)
    fundamentals = [name for name in model.populations if model.candle.first_overtone and not model.is_overtone(name)]
    sequences = [Sequences(model, name, values, stars_of(catalogue, name)) for name in fundamentals]
    for mocks in replicates(model, design, draws, wanted, rng, progress):
        marginals.add(mocks, wanted)
        slopes.add(model.values(mocks.values), mocks.stars)
        for name, residuals in by_population.items():
            residuals.add(model.values(mocks.values), mocks.stars[name])
        for own in sequences:
            own.add(model.values(mocks.values), mocks.stars[own.name])
        made += len(mocks)
    if made < wanted / 2:
        reason = f"only {made} of {wanted} draws from the posterior let enough stars through the cuts"
        return ModelCheck("gross misfit", f"The model does not describe this catalogue: {reason}. Check the cuts.")
    tests = [Test(name, *found) for name, residuals in by_population.items() for found in residuals.p_values()]
    tests += [Test(own.name, "sequences", own.p_value) for own in sequences]
    for name, key, row in marginals.compared():
        # A rank cannot say how far beyond every replicate the catalogue lies; the KS p-value can.
        beyond_all = row["p_value"] * (made + 1) < 1.5
        tests.append(Test(name, key, min(row["p_value"], row["ks_p"]) if beyond_all else row["p_value"]))
    own_slopes = dict(slopes.compared())
    tests += [Test(name, "slope", own.p_value) for name, own in own_slopes.items()]
    every = np.empty(len(catalogue))
    for name, residuals in by_population.items():
        every[catalogue["population"] == name] = residuals.observed
    return ModelCheck("passed", "", tests, _furthest(catalogue["name"], every), own_slopes)


def _furthest(names: np.ndarray, residuals: np.ndarray) -> dict[str, float]:
    return {str(names[row]): float(residuals[row]) for row in np.argsort(-np.abs(residuals))[:_MOST_NAMED]}


def _verdict(
    model: Model, catalogue: Catalogue, tests: list[Test], worst: dict[str, float], slopes: dict[str, OwnSlope]
) -> ModelCheck:
    found = sorted((test for test in tests if not test.p_value * len(tests) >= MILD), key=lambda test: test.p_value)
    if not found:
        return ModelCheck("passed", "", tests, worst, slopes)
    gross = not found[0].p_value * len(tests) >= GROSS
    findings = [
        f"in {t.population}, {_in_words(t, slopes)} (p = {max(t.p_value, 1e-99):.0e})" for t in found[:_MOST_NAMED]
    ]
    mends = advice(model, catalogue, [test.kind for test in found if test.population in model.populations])
    if any(test.population not in model.populations for test in found):
        mends.append(OF_A_LADDER)
    stars = ", ".join(f"{name} ({residual:+.1f}σ)" for name, residual in worst.items())
    message = (
        f"The model {'does not' if gross else 'may not'} describe this catalogue: {'; '.join(findings)}. "
        f"Furthest from the relation are {stars}. {' '.join(mends)}"
    )
    return ModelCheck("gross misfit" if gross else "mild misfit", message, tests, worst, slopes)


def _in_words(test: Test, slopes: dict[str, OwnSlope]) -> str:
    if test.kind == "slope":
        own = slopes[test.population]
        return f"the slope is {own.mean:.2f} ± {own.sd:.2f}, and the other populations' is {own.of_the_others:.2f}"
    return _FINDINGS.get(test.kind) or f"the residuals trend with {test.kind.removeprefix(COLUMN)}"
