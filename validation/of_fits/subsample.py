"""The check of a posterior that was sampled through a subsample of the stars."""

from likelihood.subsampling import MAX_SHIFT, Subsampled
from simulator.support.spelling import either
from validation.findings import finding
from validation.outcome import Outcome


def check_subsample(subsampled: Subsampled | None) -> Outcome:
    """Report how far the likelihood of all the stars moves the draws. None means that no subsample was good enough."""
    if subsampled is None:
        return Outcome({}, notes=["No subsample could stand in for this catalogue, so NUTS sampled all the stars."])
    discrepancy = subsampled.discrepancy
    stars = sum(len(selection.rows) for selection in subsampled.selections.values())
    note = (
        f"NUTS sampled a weighted subsample of {stars:,} Milky Way stars, with a correction for the others. The "
        f"likelihood of all the stars moves no mean by more than {discrepancy.shift:.2f}σ, and no width by more than "
        f"{discrepancy.width_change:.1%}. {either('--no-subsample', 'subsample=False')} samples all the stars."
    )
    row = finding("subsample", discrepancy.is_negligible, f"{discrepancy.shift:.2f}σ", f"≤ {MAX_SHIFT}σ")
    return Outcome({}, {"subsample": {"stars": stars, **discrepancy._asdict()}}, notes=[note], findings=[row])
