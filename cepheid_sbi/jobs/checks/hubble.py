"""Estimates H0 by putting a result's zero-point into the SH0ES distance ladder."""

from collections.abc import Callable
from functools import partial

from cepheid_sbi.data import sh0es
from cepheid_sbi.jobs.common.summary import summary_of
from cepheid_sbi.reading import real_sample
from cepheid_sbi.report import inherited, tables
from cepheid_sbi.results import Check, Result, ResultLike, load_result
from simulator.catalogue import definition_of
from simulator.magnitude import SH0ES
from simulator.support.errors import InputError
from simulator.support.spelling import either, option
from validation.of_fits.consistency.verdict import CONFLICTS
from validation.outcome import Json, Outcome
from validation.published import hubble


def _zero_point(result: Result) -> hubble.Gaussian:
    """Return the posterior mean and sd of M_W, or raise InputError if the SH0ES ladder cannot use this result."""
    if result.model.bands:
        raise InputError(
            "This result is in several bands, and the SH0ES ladder needs a fit in its own Wesenheit index."
        )
    if result.model.ladder:
        raise InputError("This result is of a whole ladder, and has H0 among its parameters.")
    if not result.model.candle.is_cepheid:
        raise InputError(f"This result is for {result.model.candle.name}, and the ladder needs a Cepheid zero-point.")
    if result.model.anchors:
        raise InputError(
            f"This result was fitted with the anchors {', '.join(result.model.anchors)}. The ladder holds the anchors "
            f"already, so its zero-point would count them twice. Fit the Milky Way alone, with {option('model', 'mw')}."
        )
    if real_sample.agreement(result.catalogue) == "different":
        raise InputError(
            f"This result's magnitude is {definition_of(result.catalogue)}, and the ladder's is {SH0ES}, so its "
            "zero-point cannot go into the ladder. Fit stars in the ladder's magnitude."
        )
    if "M_W" not in result.summary["parameters"]:
        raise InputError("This result has M_W fixed, so it has no zero-point to give. Give M_W a prior.")
    return hubble.Gaussian(*(result.summary["parameters"]["M_W"][key] for key in ("mean", "sd")))


def _systematics(result: Result, H0_at: Callable[[hubble.Gaussian], hubble.Gaussian]) -> Json:
    """Return H0's `systematics` entry: its shift when M_W moves by the systematic error from the sample's conflicts."""
    if not (error := result.summary.get("consistency", {}).get("errors", {}).get("M_W", {}).get("systematic")):
        return {}
    zero_point = _zero_point(result)
    shift = abs(H0_at(zero_point._replace(mean=zero_point.mean + error)).mean - H0_at(zero_point).mean)
    rule = "The shift of H0 when the zero-point moves by its systematic error."
    return {"systematics": {"shifts": {CONFLICTS: {"H0": shift}}, "total": {"H0": shift}, "rule": rule}}


def h0(result: ResultLike | None = None, *, drop_hst: bool = False) -> Check:
    """Put a result's zero-point into the SH0ES distance ladder, in place of its Gaia constraint.

    `fit("sh0es-ladder", "ladder")` fits the whole ladder instead, with the hosts' selection.

    Parameters
    ----------
    result : Result, str or path, optional
        A fit of the Milky Way alone, in the HST H-band Wesenheit magnitude. Without it the Gaia constraint is kept.
    drop_hst : bool, default False
        Also drop the ladder's constraint from HST parallaxes.

    Returns
    -------
    Check
        `summary["parameters"]["H0"]` is in km/s/Mpc. The check inherits the result's warnings and its failure.

    Raises
    ------
    InputError
        If the result was fitted with anchors, which the ladder would count twice, is in another magnitude, or has
        M_W fixed.

    Examples
    --------
    >>> round(cs.h0(drop_hst=True).summary["parameters"]["H0"]["mean"], 1)
    72.9
    """
    loaded = None if result is None else load_result(result)
    zero_point = _zero_point(loaded) if loaded else hubble.GAIA
    if covariance := sh0es.ladder_covariance():
        method = "gls"
        note = f"Generalised least squares on the SH0ES ladder, with {covariance[1]}."
        H0_at = partial(hubble.from_ladder, *sh0es.ladder(), covariance[0], drop_hst=drop_hst)
    else:
        method = "gaussian-summary"
        H0_at = partial(hubble.from_summary, drop_hst=drop_hst)
        note = (
            "From the Gaussian summary of the SH0ES ladder, as its full covariance is absent "
            "(`cepheid-sbi data fetch`)."
        )
    notes = [
        note,
        f"The zero-point is M_W = {zero_point.mean:.3f} ± {zero_point.sd:.3f}, taken to be in the HST "
        "H-band Wesenheit system.",
    ]
    notes.append(f"The HST parallax constraint is {'dropped' if drop_hst else 'kept'}.")
    ladder_command = either("`cepheid-sbi fit sh0es-ladder --model ladder`", 'fit("sh0es-ladder", "ladder")')
    notes.append(
        f"Only the ladder's zero-point constraint is changed. To fit all the rungs jointly, use {ladder_command}."
    )
    outcome = Outcome({"H0": H0_at(zero_point)._asdict() | {"unit": "km/s/Mpc"}}, notes=notes)
    if loaded:
        outcome = outcome.joined(inherited.from_calibration(loaded.summary))
        if real_sample.agreement(loaded.catalogue) == "unknown":
            outcome.warnings.append(
                f"The result does not say whether its magnitude is the ladder's, {SH0ES}. If it is not, this H0 is "
                f"wrong. Say what it is when you read the table, as in {option('magnitude', 'H,0.386,V,I')}"
            )
    context = {"zero_point": zero_point._asdict(), **(_systematics(loaded, H0_at) if loaded else {})}
    summary = summary_of(outcome, check="h0", method=method, drop_hst=drop_hst, **context)
    return Check(summary, "Hubble constant", tables.posteriors({"Ladder": summary}))
