import pytest

from validation.of_fits import model_check


@pytest.mark.parametrize(
    ("p_value", "status", "row"),
    [
        (0.3, "passed", ("passed", "p = 0.3", "≥ 0.05")),
        (0.047, "mild misfit", ("warning", "p = 0.047", "≥ 0.05")),
        (0.0002, "gross misfit", ("failed", "p = 0.0002", "≥ 0.001")),
    ],
)
def test_a_warning_or_a_failure_shows_the_limit_that_it_crossed(p_value, status, row):
    finding = model_check.ModelCheck(status, tests=[model_check.Test("MW", "scatter", p_value)]).finding()
    assert (finding.status, finding.value, finding.limit) == row
