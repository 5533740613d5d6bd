"""The check of an emulated detection probability."""

from likelihood.emulation.emulator import Emulator
from simulator.physics import Values
from validation.findings import finding
from validation.outcome import Outcome

MAX_ERROR = 0.25  # in σ, as for a network


def check_emulator(emulator: Emulator, draws: Values) -> Outcome:
    """Check that the error of each campaign's emulator is a small part of the posterior's width."""
    errors = emulator.errors(draws)
    outcome = Outcome({}, {"emulator": {name: error._asdict() for name, error in errors.items()}})
    for name, error in errors.items():
        passed = error.total <= MAX_ERROR
        outcome.findings.append(
            finding("emulator", passed, f"{error.total:.2f}σ", f"≤ {MAX_ERROR}σ")._replace(part=name)
        )
        outcome.notes.append(
            f"The detection probability under the rules of {name} is emulated from {error.simulated:,} simulated stars."
        )
        if not passed:
            outcome.problems.append(
                f"The emulated detection probability of {name} may move the parameters by {error.total:.2g}σ."
            )
    return outcome
