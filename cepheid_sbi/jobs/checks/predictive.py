"""The posterior predictive check of a finished result."""

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.report import tables
from cepheid_sbi.report.sections import check_sections
from cepheid_sbi.results import Check, ResultLike, load_result
from validation.of_fits.model_check import check_model
from validation.of_fits.predictive import check_predictive


def validate_predictive(result: ResultLike, *, seed: int = 0, progress: bool = True) -> Check:
    """Test whether catalogues simulated from a posterior match the observed magnitudes, parallaxes and periods.

    The conditional likelihood predicts only the parallaxes, so its stars' residuals are tested as well.

    Parameters
    ----------
    result : Result, str or path
        A result, or its folder.
    seed : int, default 0
        The same seed gives the same answer.
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Check

    Raises
    ------
    InputError
        If the result has neither a Milky Way campaign nor hosts in a volume, or its likelihood is chi2 or linearised.

    Examples
    --------
    >>> list(cs.validate_predictive(result, progress=False).summary["parameters"])
    ['C27.mW', 'C27.parallax', 'C27.logP']
    """
    result = load_result(result)
    job = Job(seed, progress=progress)
    model = result.model.without_truths()
    catalogue = result.catalogue
    outcome = check_predictive(model, catalogue, result.draws, job.stream("predictive"), job.show)
    outcome.notes.extend(catalogue.notes)
    if model.likelihood == "conditional":
        checked = check_model(model, catalogue, result.draws, job.stream("model check"), job.show)
        (outcome.problems if checked.status == "gross misfit" else outcome.warnings).extend(
            filter(None, [checked.message])
        )
        outcome.findings.append(checked.finding())
    summary = summary_of(
        outcome, check="predictive", seed=seed, stars=result.summary["stars"], inputs=result.summary["inputs"]
    )
    return Check(
        summary, "Posterior predictive check", tables.statistics(summary), lambda: [check_sections.predictive(outcome)]
    )
