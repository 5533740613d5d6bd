"""The goodness-of-fit check, which combines the posterior predictive tests and the residual tests in one verdict."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from simulator.catalogue import Catalogue, stars_of
from simulator.design import Design, make_design
from simulator.model.description import Model
from simulator.model.usage import is_parallax_space, needed_functions
from simulator.support.tasks import Progress, no_progress
from simulator.support.threads import one_blas_thread
from simulator.systems.fitted import FittedLadder
from validation.findings import Finding, finding
from validation.of_fits.advice import LADDER_ADVICE, RAW_SUPERNOVA_ADVICE, STARLESS_LADDER_ADVICE, advice
from validation.of_fits.column_trends import REDDENING, trend_axes
from validation.of_fits.galaxies.checks import check_galaxy, check_ladder_galaxies
from validation.of_fits.ladder.light_curves import population_tests
from validation.of_fits.ladder.residuals import FLOW, RAW_SUPERNOVAE, LadderResiduals
from validation.of_fits.predictive import Marginals, replicates
from validation.of_fits.residuals import COLUMN, Residuals, at_posterior_mean
from validation.of_fits.sequences import Sequences
from validation.of_fits.slopes import PopulationSlope, Slopes
from validation.outcome import Json, Outcome

# Limits on the Bonferroni-corrected p-value, which is the smallest p-value times the number of tests.
GROSS = 0.001
MILD = 0.05
_MISFIT_PHRASES = {
    "mW": "the magnitudes are not distributed as the model predicts",
    "parallax": "the parallaxes are not distributed as the model predicts",
    "logP": "the periods are not distributed as the model predicts",
    "tails": "some residuals are larger than the model allows",
    "scatter": "the residuals are larger than the errors and the scatter allow",
    "trends": "the residuals' trends, taken together, are too large",
    "cut": "small parallaxes are missing, as if the sample had been cut on parallax or its signal-to-noise",
    "sequences": "the stars lie on two parallel sequences",
    "slopes": "the galaxies' slopes differ",
    "colour selection": "the colours change with redshift, unlike the model's",
    "supernova selection": "almost no simulated supernova passes the limit and the cuts",
    "calibrators' colours": "the calibrators' colours differ from the model's",
    "calibrators' stretches": "the calibrators' stretches differ from the model's",
    **{axis: f"the residuals trend with {axis}" for axis in ("distance", "period", "metallicity", "position")},
}
_MAX_NAMED = 5


class Test(NamedTuple):
    population: str
    kind: str  # a key of _MISFIT_PHRASES, or a column
    p_value: float


@dataclass(frozen=True)
class ModelCheck:
    """The verdict of the goodness-of-fit check, with the tests that it rests on."""

    status: Literal["passed", "mild misfit", "gross misfit", "not checked"]
    message: str = ""
    tests: list[Test] = field(default_factory=list)
    worst_stars: dict[str, float] = field(default_factory=dict)  # their residuals, in σ
    slopes: dict[str, PopulationSlope] = field(default_factory=dict)
    galaxy_checks: Outcome = field(default_factory=lambda: Outcome({}))  # the checks within each galaxy

    @property
    def p_value(self) -> float:
        """The smallest p-value of the tests, with a Bonferroni correction."""
        return min([test.p_value * len(self.tests) for test in self.tests] + [1.0])

    def finding(self, may_fail: bool = True) -> Finding:
        if self.status == "not checked":
            return Finding("model_check", "not run")
        value = f"p = {max(self.p_value, 1e-99):.2g}" if self.tests else "too few mocks"
        passed = self.status != "gross misfit" or not may_fail
        return finding("model_check", passed, value, f"≥ {MILD if passed else GROSS}", doubtful=self.status != "passed")

    def reddening_finding(self, may_fail: bool) -> Finding:
        """Return the finding of the test for a trend of the residuals with reddening."""
        if not (p_values := [test.p_value for test in self.tests if test.kind == COLUMN + REDDENING]):
            return Finding("reddening", "not run")
        p_value = min(min(p_values) * len(self.tests), 1.0)
        passed = p_value >= GROSS or not may_fail
        limit = f"≥ {MILD if passed else GROSS}"
        return finding("reddening", passed, f"p = {max(p_value, 1e-99):.2g}", limit, doubtful=p_value < MILD)

    def as_json(self) -> Json:
        details: Json = {"p_value": self.p_value, "worst_stars": self.worst_stars} if self.tests else {}
        tests = {f"{test.population}.{test.kind}": test.p_value for test in self.tests}
        details |= {"slopes": {name: slope._asdict() for name, slope in self.slopes.items()}} if self.slopes else {}
        return {"status": self.status, "message": self.message, **details, "tests": tests}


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
    """Test whether the fitted model describes the catalogue. Pass the catalogue's `design` if it is already built."""
    if is_parallax_space(model) and model.campaigns:
        return not_checked(f"the {model.likelihood} likelihood has no check")
    if lacking := set(needed_functions(model)) - model.functions.keys():
        return not_checked(f"simulating it needs the Python function '{min(lacking)}'")
    if not all(np.isfinite(values).all() for values in draws.values()):
        return not_checked("the posterior's draws are not finite")
    model = model.without_truths()
    by_galaxy = Outcome({})
    for name in model.anchors:
        by_galaxy = by_galaxy.joined(check_galaxy(model, name, draws, catalogue).of_part(name))
    ladder = None
    if model.ladder and not model.ladder.hosts.effects:
        ladder = LadderResiduals(model, FittedLadder(model, catalogue, at_posterior_mean(model, draws)))
        by_galaxy = by_galaxy.joined(check_ladder_galaxies(model, ladder, draws))
    check = _check_populations_and_ladder(model, catalogue, draws, ladder, rng, progress, design)
    return replace(check, galaxy_checks=by_galaxy if model.misfit == "fail" else by_galaxy.as_warnings())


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
        samples = {
            name: sample for name, sample in (design or make_design(model, catalogue)).items() if not sample.ladder
        }
        stars = catalogue.select(np.isin(catalogue["population"], list(samples))) if model.ladder else catalogue
        check = _test_against_replicates(model, stars, draws, samples, rng, progress)
    if check.message:
        return check
    if ladder:
        furthest = check.worst_stars | _largest_residuals(ladder.names, ladder.scores)
        worst = _largest_residuals(np.array(list(furthest)), np.array(list(furthest.values())))
        check = replace(check, tests=check.tests + [Test(*test) for test in ladder.p_values()], worst_stars=worst)
    if ladder and ladder.light_curves and ladder.light_curves.population:
        of_populations = population_tests(model, ladder.fitted.catalogue, draws, rng)
        check = replace(check, tests=check.tests + [Test(RAW_SUPERNOVAE, *test) for test in of_populations])
    if not check.tests:
        return not_checked("the ladder's tests do not allow for an effect on its hosts")
    return _verdict(model, catalogue, check.tests, check.worst_stars, check.slopes)


def _test_against_replicates(
    model: Model,
    catalogue: Catalogue,
    draws: Mapping[str, np.ndarray],
    design: Design,
    rng: np.random.Generator,
    progress: Progress,
) -> ModelCheck:
    """Run the tests against posterior predictive replicates, and leave the p-values for `_verdict` to judge.

    If too few replicates could be simulated, return a gross misfit with its message instead.
    """
    simulated = 0
    values = at_posterior_mean(model, draws)
    wanted = int(np.clip(600_000 // len(catalogue), 100, 1000))
    marginals = Marginals(model, catalogue, {name: [name] for name in model.campaigns})
    slopes = Slopes(model, catalogue, values)
    by_population = {}
    for name in model.populations:
        columns = trend_axes(model, catalogue, name) if name in model.campaigns else {}
        by_population[name] = Residuals(model, name, values, stars_of(catalogue, name), columns)
    fundamentals = [name for name in model.populations if model.candle.first_overtone and not model.is_overtone(name)]
    sequences = [Sequences(model, name, values, stars_of(catalogue, name)) for name in fundamentals]
    for mocks in replicates(model, design, draws, wanted, rng, progress):
        marginals.add(mocks, wanted)
        slopes.add(model.values(mocks.values), mocks.stars)
        for name, residuals in by_population.items():
            residuals.add(model.values(mocks.values), mocks.stars[name])
        for test in sequences:
            test.add(model.values(mocks.values), mocks.stars[test.name])
        simulated += len(mocks)
    if simulated < wanted / 2:
        reason = f"only {simulated} of {wanted} draws from the posterior let enough stars through the cuts"
        return ModelCheck(
            "gross misfit", f"The model does not describe this catalogue: {reason}. Check the selection cuts."
        )
    tests = [Test(name, *result) for name, residuals in by_population.items() for result in residuals.p_values()]
    tests += [Test(test.name, "sequences", test.p_value) for test in sequences]
    for name, key, row in marginals.compared():
        # A rank cannot say how far beyond every replicate the catalogue lies; the KS p-value can.
        beyond_all = row["p_value"] * (simulated + 1) < 1.5
        tests.append(Test(name, key, min(row["p_value"], row["ks_p"]) if beyond_all else row["p_value"]))
    population_slopes = dict(slopes.compared())
    tests += [Test(name, "slope", slope.p_value) for name, slope in population_slopes.items()]
    all_residuals = np.empty(len(catalogue))
    for name, residuals in by_population.items():
        all_residuals[catalogue["population"] == name] = residuals.observed
    return ModelCheck("passed", "", tests, _largest_residuals(catalogue["name"], all_residuals), population_slopes)


def _largest_residuals(names: np.ndarray, residuals: np.ndarray) -> dict[str, float]:
    """Return the residuals of the few stars that lie furthest from the relation, by name."""
    return {str(names[row]): float(residuals[row]) for row in np.argsort(-np.abs(residuals))[:_MAX_NAMED]}


def _verdict(
    model: Model, catalogue: Catalogue, tests: list[Test], worst: dict[str, float], slopes: dict[str, PopulationSlope]
) -> ModelCheck:
    """Judge the tests with a Bonferroni correction, and write the message and advice for any misfit."""
    significant = sorted(
        (test for test in tests if not test.p_value * len(tests) >= MILD), key=lambda test: test.p_value
    )
    if not significant:
        return ModelCheck("passed", "", tests, worst, slopes)
    gross = not significant[0].p_value * len(tests) >= GROSS
    findings = [
        f"in {t.population}, {_describe_misfit(t, slopes)} (p = {max(t.p_value, 1e-99):.0e})"
        for t in significant[:_MAX_NAMED]
    ]
    remedies = advice(model, catalogue, [test.kind for test in significant if test.population in model.populations])
    of_ladder = {test.population for test in significant} - model.populations.keys()
    if model.ladder and model.ladder.light_curves and of_ladder & {FLOW, RAW_SUPERNOVAE}:
        remedies.append(RAW_SUPERNOVA_ADVICE)
        of_ladder -= {FLOW, RAW_SUPERNOVAE}
    if of_ladder:
        remedies.append(LADDER_ADVICE if model.has_stars else STARLESS_LADDER_ADVICE)
    stars = ", ".join(f"{name} ({residual:+.1f}σ)" for name, residual in worst.items())
    furthest = "stars furthest from the relation" if model.has_stars else "rows furthest from the fit"
    message = (
        f"The model {'does not' if gross else 'may not'} describe this catalogue: {'; '.join(findings)}. "
        f"The {furthest} are {stars}. {' '.join(remedies)}"
    )
    return ModelCheck("gross misfit" if gross else "mild misfit", message, tests, worst, slopes)


def without_trends_in(columns: Collection[str], check: ModelCheck, model: Model, catalogue: Catalogue) -> ModelCheck:
    """Judge a misfit again without its tests for trends with `columns`, which the systematic error already covers."""
    tests = [test for test in check.tests if test.kind not in {COLUMN + column for column in columns}]
    if len(tests) == len(check.tests) or check.status == "passed":
        return check
    judged = _verdict(model, catalogue, tests, check.worst_stars, check.slopes)
    return replace(judged, galaxy_checks=check.galaxy_checks)


def _describe_misfit(test: Test, slopes: dict[str, PopulationSlope]) -> str:
    if test.kind == "slope":
        slope = slopes[test.population]
        return f"the slope is {slope.mean:.2f} ± {slope.sd:.2f}, against {slope.of_the_others:.2f} in other populations"
    return _MISFIT_PHRASES.get(test.kind) or f"the residuals trend with {test.kind.removeprefix(COLUMN)}"
