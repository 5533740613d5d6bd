"""Every check that a verdict rests on, with its title and the advice to give if the check fails."""

from typing import Literal, NamedTuple

Status = Literal["passed", "warning", "failed", "not run"]
Reason = Literal["", "no_colour", "no_mode"]


class CheckKind(NamedTuple):
    title: str
    advice: str


SAMPLER_CHECKS = ("r_hat", "ess", "divergences", "modes")  # the convergence checks of NUTS
_MORE_DRAWS = "Take more draws, or leave the number of draws unset so that the sampler runs to convergence."
_MORE_TRAINING = "Train on more simulations, or quote the exact posterior from `fit` instead of the network's."
_LABEL_THE_STARS = "Give each star's pulsation mode and galaxy in the catalogue, and check the magnitude errors."
CHECKS = {
    "r_hat": CheckKind("Convergence of the chains", _MORE_DRAWS),
    "ess": CheckKind("Effective sample size", _MORE_DRAWS),
    "divergences": CheckKind(
        "Divergent transitions", "Give a width to any sharp cut whose threshold is inferred, or narrow the priors."
    ),
    "modes": CheckKind(
        "Search for other posterior modes", "Check whether the sample mixes two kinds of star, or narrow the priors."
    ),
    "model_check": CheckKind(
        "Goodness of fit",
        "Inspect the residuals and the rows furthest from the fit. Check the selection cuts and any pulsation modes.",
    ),
    "reddening": CheckKind(
        "Residual extinction",
        "Add a [reddening] table to the model file. The catalogue then needs a colour or an E(B−V) column.",
    ),
    "colours": CheckKind(
        "Significant offsets of the mean colours", "Put every population's photometry and E(B−V) on the same scale."
    ),
    "computed": CheckKind(
        "Independence of the bands", "Declare the magnitudes that were computed from other bands, or leave them out."
    ),
    "colour_outliers": CheckKind(
        "Fraction of outliers in colour", "Use mean magnitudes on one photometric system in each band."
    ),
    "overtones": CheckKind(
        "Pulsation mode labels",
        "Give each star's pulsation mode, or declare that all the stars pulsate in the fundamental mode.",
    ),
    "geometry": CheckKind(
        "Consistency of the geometric distances",
        "Correct the geometric distance modulus of the discrepant galaxy, or give that modulus a wide prior.",
    ),
    "methods": CheckKind(
        "Agreement of the distance methods",
        "Give the discrepant method an offset under [ladder.moduli.offsets], or name it in ladder.leave_out. If it is "
        "the stars, give the offset to the methods that differ from them.",
    ),
    "covariance": CheckKind(
        "Completeness of the ladder's covariance",
        "Download the full SH0ES covariance matrix with `cepheid-sbi data fetch`.",
    ),
    "bounds": CheckKind(
        "Prior bounds in the ladder",
        "Check the magnitudes and the redshifts, or widen the prior that is named.",
    ),
    "outliers": CheckKind("Outlier fraction", _LABEL_THE_STARS),
    "scatter": CheckKind("Intrinsic scatter", _LABEL_THE_STARS),
    "sequences": CheckKind("Multiple period-luminosity sequences", _LABEL_THE_STARS),
    "calibration": CheckKind(
        "Use of the calibration's terms",
        "Add the columns that the calibration's terms need, or fit the target stars jointly with the calibrators.",
    ),
    "magnitude": CheckKind(
        "Definition of the magnitude",
        "State which band or Wesenheit index the magnitudes are in, for both the calibration and the target stars.",
    ),
    "completeness": CheckKind(
        "Completeness at short periods",
        "Declare the galaxy's faint magnitude limit, or leave out its short-period stars.",
    ),
    "slope": CheckKind(
        "Slope against the calibration's",
        "Use only periods at which the galaxy's slope matches the calibration's, or fit both samples jointly.",
    ),
    "range": CheckKind(
        "Extrapolation in period and metallicity",
        "Use only stars within the calibration's range of period and metallicity, or calibrate on stars like them.",
    ),
    "density": CheckKind(
        "Sensitivity to the distance prior",
        "Quote the shift between the two distance priors as a systematic error, or use a band with less scatter.",
    ),
    "precision": CheckKind(
        "Precision of the zero-point",
        "Add nearby stars, whose parallaxes separate the zero-point from the parallax offset.",
    ),
    "emulator": CheckKind(
        "Error of the emulated selection",
        "Declare the main cuts under `cuts`, narrow the priors of the rule's parameters, or use `train` and `infer`.",
    ),
    "alarm": CheckKind(
        "Misspecification test",
        "Check that the catalogue's units, populations and cuts match those that the network was trained on.",
    ),
    "region": CheckKind("Second-round training region", "Train a network on this catalogue."),
    "learnt": CheckKind(
        "Contraction of your own parameters",
        "Use more stars or more simulations, to constrain the parameters of your rules and effects.",
    ),
    "weights": CheckKind("Tail of the importance weights", _MORE_TRAINING),
    "effective": CheckKind("Effective sample size after reweighting", _MORE_TRAINING),
    "consistency": CheckKind(
        "Internal consistency of the sample",
        "Add a suggested term to the model, or check the stars in the half of the sample that disagrees.",
    ),
    "robustness": CheckKind(
        "Robustness to other choices",
        "Run `validate robustness`, which adds the shifts under other modelling choices to the systematic error.",
    ),
    "predictive": CheckKind(
        "Posterior predictive check", "Check the model's selection cuts and population distributions."
    ),
    "shift": CheckKind("Agreement of the posterior means", _MORE_TRAINING),
    "width": CheckKind("Agreement of the posterior widths", _MORE_TRAINING),
    "training_prior": CheckKind(
        "Posterior within the training prior", "Widen the `training` ranges of the priors, and train the network again."
    ),
    "coverage": CheckKind("Coverage on mocks", "Train on more simulations, or fit the model that generated the mocks."),
    "controls": CheckKind("Power of the coverage test", "Use more mocks."),
    "bias": CheckKind(
        "Bias on mocks", "Fit a model that includes the selection and every effect that the mocks were simulated with."
    ),
    "power": CheckKind("Power of the bias test", "Use more mocks."),
    "mock_fits": CheckKind(
        "Convergence of the mocks' fits", "Simulate one mock, run `fit` on it, and read which convergence check fails."
    ),
    "odds": CheckKind("Calibration of the Bayes factor", "Use more simulations."),
    "training": CheckKind("Length of the training", "Look at the network's loss curves, and follow its warning."),
    "published": CheckKind(
        "Agreement with the paper's table",
        "Fetch the data again. If the result still differs from the paper's, report the difference.",
    ),
    "source": CheckKind(
        "Verdicts of the underlying fits",
        "Resolve the failures and warnings of the fits that this result uses, then repeat the command.",
    ),
}


class Finding(NamedTuple):
    """The result of one check, which is one row of a verdict's table."""

    name: str  # a key of CHECKS
    status: Status
    value: str = ""
    limit: str = ""
    part: str = ""  # the galaxy, population or step of a run that was checked
    advice: str = ""  # overrides the advice in CHECKS
    reason: Reason = ""  # why the check was not run, if that bears on the verdict

    def as_json(self) -> dict[str, str]:
        kind = CHECKS[self.name]
        return self._asdict() | {"asks": kind.title, "advice": self.advice or kind.advice}


def finding(name: str, passed: object, value: str, limit: str, *, doubtful: object = False) -> Finding:
    """Return one check's row in the verdict: failed unless `passed`, else a warning if `doubtful`, else passed.

    For a warning or a failure, `limit` must be one that `value` has crossed.
    """
    return Finding(name, "failed" if not passed else "warning" if doubtful else "passed", value, limit)
