"""What a result says of the subsample through which its posterior was sampled."""

from likelihood.subsampling import CheckedChains
from simulator.support.spelling import either
from validation.outcome import Outcome


def describe_subsample(checked: CheckedChains) -> Outcome:
    """Report the subsample's size, and how far the likelihood of all the stars moves the draws."""
    discrepancy = checked.discrepancy
    stars = sum(len(subsample.rows) for subsample in checked.subsamples.values())
    note = (
        f"NUTS sampled a weighted subsample of {stars:,} Milky Way stars, with a correction for the others. The "
        f"likelihood of all the stars moves no mean by more than {discrepancy.shift:.2f}σ, and no width by more than "
        f"{discrepancy.width_change:.1%}. {either('--no-subsample', 'subsample=False')} samples all the stars."
    )
    return Outcome({}, {"subsample": {"stars": stars, **discrepancy._asdict()}}, notes=[note])
