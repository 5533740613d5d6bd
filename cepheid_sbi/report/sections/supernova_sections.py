"""The report's sections on raw supernovae."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.figures import supernova_figures
from cepheid_sbi.report.page import Section
from simulator.measurements import MASS, Measurements
from simulator.physics import Values


def _comparison(supernovae: Measurements) -> tables.Table:
    """Return the mean stretch, colour and host mass of the calibrators and of the flow, with their standard errors."""
    rows: list[list[tables.Cell]] = []
    for label, member in (("Calibrators", ~supernovae.in_flow), ("Hubble flow", supernovae.in_flow)):
        columns = (supernovae[key][member & ~np.isnan(supernovae[key])] for key in ("x1", "c", MASS))
        means = [
            tables.Estimate(one.mean(), one.std(ddof=1) / len(one) ** 0.5) if len(one) > 1 and np.ptp(one) else None
            for one in columns
        ]
        rows.append([label, int(member.sum()), *means])
    return tables.Table(["Sample", "Supernovae", "Mean stretch", "Mean colour", "Mean log mass"], rows)


def sections_for(result: Fitted, values: Values) -> Iterator[Section]:
    """Yield the Hubble diagram, the residuals and the populations, or nothing if the supernovae are not raw."""
    supernovae = result.catalogue.supernovae
    if not (supernovae and supernovae.is_raw):
        return
    standardised = cache(lambda: supernova_figures.Standardised.of(result.catalogue, result.model, values))
    yield Section(
        "The supernovae",
        "Each supernova is standardised at the posterior mean, for the true stretch and colour that its measured ones "
        "imply. The residuals are corrected for any limit of its survey, and should have no trend.",
        figures={
            **(
                {"hubble-diagram": lambda: supernova_figures.hubble_diagram(standardised())}
                if supernovae.in_flow.any()
                else {}
            ),
            "supernova-residuals": lambda: supernova_figures.residuals(standardised()),
        },
    )
    yield Section(
        "Calibrators beside the Hubble flow",
        "These are the measured values of the selected supernovae. The more the two samples differ, the more H0 "
        "depends on the standardisation.",
        _comparison(supernovae),
        {"supernova-populations": lambda: supernova_figures.populations(standardised())},
        folded=True,
    )
