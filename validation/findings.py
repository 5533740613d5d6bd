"""Every check that a verdict rests on, with its title and what to do if it fails."""

from typing import Literal, NamedTuple

Status = Literal["passed", "warning", "failed", "not run"]
Reason = Literal["", "no_colour", "no_mode"]


class CheckKind(NamedTuple):
    title: str
    advice: str


OF_CHAINS = ("r_hat", "ess", "divergences", "modes")  # the checks of the sampler
_MORE_DRAWS = "Take more draws, or let the sampler choose their number."
_MORE_TRAINING = "Train on more simulations, or quote `fit`."
_SEPARATE_THE_STARS = "Give each star's mode and galaxy, and check the errors."
CHECKS = {
    "r_hat": CheckKind("Convergence of the chains", _MORE_DRAWS),
    "ess": CheckKind("Effective sample size", _MORE_DRAWS),
    "divergences": CheckKind("Divergent transitions", "Soften sharp inferred cuts, or narrow the priors."),
    "modes": CheckKind("Search for other posterior modes", "Look for two kinds of star, or narrow the priors."),
    "model_check": CheckKind(
        "Goodness of fit",
        "Look at the residuals and the stars named; check the cuts and the modes.",
    ),
    "reddening": CheckKind("Residual extinction", "Add a [reddening] table, which needs a colour or an E(B−V) column."),
    "overtones": CheckKind("Pulsation mode labels", "Give each star's mode, or say that all are fundamental."),
    "geometry": CheckKind(
        "Consistency of the geometric distances", "Correct the modulus that is named, or leave it free."
    ),
    "covariance": CheckKind("Completeness of the ladder's covariance", "Get it with `cepheid-sbi data fetch`."),
    "bounds": CheckKind("Prior bounds of H0 and M_B", "Check the magnitudes, or widen the priors."),
    "outliers": CheckKind("Outlier fraction", _SEPARATE_THE_STARS),
    "scatter": CheckKind("Intrinsic scatter", _SEPARATE_THE_STARS),
    "sequences": CheckKind("Multiple period-luminosity sequences", _SEPARATE_THE_STARS),
    "calibration": CheckKind(
        "Use of the calibration's terms",
        "Add the columns that it reads, or fit these stars together with it.",
    ),
    "magnitude": CheckKind("Definition of the magnitude", "Say what each table's magnitude is."),
    "completeness": CheckKind("Completeness at short periods", "Declare the limit, or leave out the short periods."),
    "slope": CheckKind("Slope against the calibration's", "Keep to periods at which it is, or fit both together."),
    "range": CheckKind("Extrapolation in period and metallicity", "Keep to its periods, or calibrate on such stars."),
    "density": CheckKind(
        "Sensitivity to the distance prior",
        "Add the shift to the error, or use a band with less scatter.",
    ),
    "precision": CheckKind("Precision of the zero-point", "Add nearby stars."),
    "alarm": CheckKind("Misspecification test", "Check its units, populations and cuts."),
    "region": CheckKind("Second-round training region", "Train a network on this catalogue."),
    "learnt": CheckKind("Contraction of your own parameters", "Use more stars, or more simulations."),
    "weights": CheckKind("Tail of the importance weights", _MORE_TRAINING),
    "effective": CheckKind("Effective sample size after reweighting", _MORE_TRAINING),
    "consistency": CheckKind(
        "Internal consistency of the sample", "Add the term that is suggested, or check the stars of the half named."
    ),
    "robustness": CheckKind(
        "Robustness to other choices", "`validate robustness` adds their shifts to the systematic error."
    ),
    "predictive": CheckKind("Posterior predictive check", "Check the cuts and the populations."),
    "shift": CheckKind("Agreement of the posterior means", _MORE_TRAINING),
    "width": CheckKind("Agreement of the posterior widths", _MORE_TRAINING),
    "training_prior": CheckKind("Posterior within the training prior", "Widen the priors' training ranges."),
    "coverage": CheckKind("Coverage on mocks", "Train on more simulations, or fit the mocks' own model."),
    "controls": CheckKind("Power of the coverage test", "Use more mocks."),
    "bias": CheckKind("Bias on mocks", "Use a model that includes the selection, and any effect."),
    "power": CheckKind("Power of the bias test", "Use more mocks."),
    "mock_fits": CheckKind("Convergence of the mocks' fits", "Fit one of those mocks, and read its verdict."),
    "published": CheckKind("Agreement with the paper's table", "Fetch the data again, and report the difference."),
    "source": CheckKind("Verdicts of the underlying fits", "Mend them first."),
}


class Finding(NamedTuple):
    name: str  # a key of CHECKS
    status: Status
    value: str = ""
    limit: str = ""
    part: str = ""  # of a run
    advice: str = ""  # in place of the check's usual advice
    reason: Reason = ""  # why the check was not run, if that bears on the verdict

    def as_json(self) -> dict[str, str]:
        kind = CHECKS[self.name]
        return self._asdict() | {"asks": kind.title, "advice": self.advice or kind.advice}


def finding(name: str, passed: object, value: str, limit: str, *, doubtful: object = False) -> Finding:
    return Finding(name, "failed" if not passed else "warning" if doubtful else "passed", value, limit)
