"""Every question that a verdict rests on, in plain words, with what to do if the answer is no."""

from typing import Literal, NamedTuple

Status = Literal["passed", "warning", "failed", "not run"]


class Question(NamedTuple):
    asks: str
    advice: str


HIDDEN_OVERTONES = "No star's mode is given, so overtones may be hidden among them"
NO_COLOUR = "no colour"  # the value of the check of reddening, if it could not be made
NO_MODE = "no mode was found"  # the value of the check of the halves, if it could not be made
OF_CHAINS = ("r_hat", "ess", "divergences", "modes")  # the checks of the sampler
_MORE_DRAWS = "Take more draws, or let the sampler choose their number."
_MORE_TRAINING = "Train on more simulations, or quote `fit`."
_SEPARATE_THE_STARS = "Give each star's mode and galaxy, and check the errors."
QUESTIONS = {
    "r_hat": Question("Do the chains agree?", _MORE_DRAWS),
    "ess": Question("Are there enough independent draws?", _MORE_DRAWS),
    "divergences": Question(
        "Did the sampler follow the posterior?", "Soften sharp inferred cuts, or narrow the priors."
    ),
    "modes": Question("Do searches from far apart find one mode?", "Look for two kinds of star, or narrow the priors."),
    "model_check": Question(
        "Does the model describe these stars?",
        "Look at the residuals and the stars named; check the cuts and the modes.",
    ),
    "reddening": Question(
        "Is the magnitude free of reddening?", "Add a [reddening] table, which needs a colour or an E(B−V) column."
    ),
    "overtones": Question("Are the overtones labelled?", "Give each star's mode, or say that all are fundamental."),
    "geometry": Question(
        "Do the geometric distances agree with the rest?", "Correct the modulus that is named, or leave it free."
    ),
    "covariance": Question("Has the ladder its full covariance?", "Get it with `cepheid-sbi data fetch`."),
    "bounds": Question("Are H0 and M_B well inside their priors?", "Check the magnitudes, or widen the priors."),
    "outliers": Question("Is the galaxy's outlier fraction small?", _SEPARATE_THE_STARS),
    "scatter": Question("Is the galaxy's intrinsic scatter plausible?", _SEPARATE_THE_STARS),
    "sequences": Question("Do the galaxy's stars lie on one sequence?", _SEPARATE_THE_STARS),
    "calibration": Question(
        "Are all the calibration's terms applied?",
        "Add the columns that it reads, or fit these stars together with it.",
    ),
    "magnitude": Question("Is the magnitude the calibration's?", "Say what each table's magnitude is."),
    "completeness": Question("Are the short periods complete?", "Declare the limit, or leave out the short periods."),
    "slope": Question("Is the slope the calibration's?", "Keep to periods at which it is, or fit both together."),
    "range": Question("Are the stars like the calibration's?", "Keep to its periods, or calibrate on such stars."),
    "density": Question(
        "Is the answer free of the density of distances?",
        "Add the shift to the error, or use a band with less scatter.",
    ),
    "precision": Question("Is the zero-point well measured?", "Add nearby stars."),
    "alarm": Question("Is the catalogue like the network's simulations?", "Check its units, populations and cuts."),
    "region": Question("Is it in the network's part of the prior?", "Train a network on this catalogue."),
    "learnt": Question("Was anything learnt of your own parameters?", "Use more stars, or more simulations."),
    "weights": Question("Can the exact density correct the network?", _MORE_TRAINING),
    "effective": Question("Are there enough effective draws?", _MORE_TRAINING),
    "consistency": Question(
        "Does the sample agree with itself?", "Add the term that is suggested, or check the stars of the half named."
    ),
    "robustness": Question(
        "Does the answer survive other choices?", "`validate robustness` adds their shifts to the systematic error."
    ),
    "predictive": Question("Do mocks from the posterior look like the data?", "Check the cuts and the populations."),
    "shift": Question("Do the two posteriors have the same means?", _MORE_TRAINING),
    "width": Question("Do they have the same widths?", _MORE_TRAINING),
    "training_prior": Question("Does the training prior hold the posterior?", "Widen the priors' training ranges."),
    "coverage": Question(
        "Are the error bars right on mocks?", "Train on more simulations, or fit the mocks' own model."
    ),
    "controls": Question("Would wrong error bars have been caught?", "Use more mocks."),
    "bias": Question("Are the means right on mocks?", "Use a model that includes the selection, and any effect."),
    "power": Question("Would a bias of 0.5σ have been caught?", "Use more mocks."),
    "mock_fits": Question("Did the fits of the mocks converge?", "Fit one of those mocks, and read its verdict."),
    "published": Question("Do we reproduce the paper's table?", "Fetch the data again, and report the difference."),
    "source": Question("Did the fits behind this pass?", "Mend them first."),
}


class Finding(NamedTuple):
    name: str  # a key of QUESTIONS
    status: Status
    value: str = ""
    limit: str = ""
    part: str = ""  # of a run
    advice: str = ""  # in place of the question's own

    def as_json(self) -> dict[str, str]:
        question = QUESTIONS[self.name]
        return self._asdict() | {"asks": question.asks, "advice": self.advice or question.advice}


def finding(name: str, passed: object, value: str, limit: str, *, doubtful: object = False) -> Finding:
    return Finding(name, "failed" if not passed else "warning" if doubtful else "passed", value, limit)
