"""The Hubble flow: the distance modulus that a row's redshift gives, and the error from its peculiar velocity."""

import re

import numpy as np

from simulator.measurements import (
    SPEED_OF_LIGHT,
    Z_CMB,
    Z_HELIOCENTRIC,
    Measurements,
    modulus_at_unit_H0,
    modulus_error,
    modulus_series_in_q0,
)
from simulator.model.ladder import AS_TABULATED, USUAL_Q0, Flow, Ladder

# An inferred q0 enters through these coefficients, the powers of q0 − USUAL_Q0, so that the ladder stays linear.
Q0_POWERS = {"q0 to first order": 1, "q0 to second order": 2, "q0 to third order": 3}


def redshift_column(correction: str) -> str:
    """Return the column of the redshifts under a velocity correction, as z_2mpp for "2M++"."""
    name = re.sub(r"[^a-z0-9]", "", correction.casefold().replace("+", "p"))
    return {AS_TABULATED: "z", "none": Z_CMB}.get(name, f"z_{name}")


def flow_redshifts(flow: Flow, table: Measurements) -> np.ndarray:
    """Return the redshifts of the rows in the Hubble flow, under its velocity correction."""
    return table[redshift_column(flow.velocity_correction)][table.in_flow]


def flow_modulus(ladder: Ladder, flow: Flow, table: Measurements) -> np.ndarray:
    """Return μ + 5 log H0 for each row in the Hubble flow, and 0 for the others. An inferred q0 is at USUAL_Q0."""
    modulus = np.zeros(len(table))
    if not table.in_flow.any():
        return modulus
    z = flow_redshifts(flow, table)
    luminosity = modulus_at_unit_H0(z, ladder.q0 if isinstance(ladder.q0, float) else USUAL_Q0, ladder.j0)
    if flow.distance == "linear":
        modulus[table.in_flow] = 5 * np.log10(SPEED_OF_LIGHT * z) + 25
    elif flow.distance == "angular":
        modulus[table.in_flow] = luminosity - 10 * np.log10(1 + z)
    else:  # the light is dimmed by the observed redshift, and not by the cosmological one
        observed = table.columns.get(Z_HELIOCENTRIC, table["z"] * np.nan)[table.in_flow]
        modulus[table.in_flow] = luminosity + np.nan_to_num(5 * np.log10((1 + observed) / (1 + z)))
    return modulus


def q0_columns(ladder: Ladder, flow: Flow, table: Measurements) -> np.ndarray:
    """Return the columns that the Q0_POWERS multiply in each row's modulus, as (rows, powers) in mag."""
    columns = np.zeros((len(table), len(Q0_POWERS)))
    if table.in_flow.any() and flow.distance != "linear":
        columns[table.in_flow] = modulus_series_in_q0(flow_redshifts(flow, table), USUAL_Q0, ladder.j0)
    return columns


def velocity_errors(flow: Flow, table: Measurements) -> np.ndarray:
    """Return the error that the velocity noise gives each row's modulus, in mag."""
    errors = np.zeros(len(table))
    if table.in_flow.any() and flow.velocity_noise:
        errors[table.in_flow] = modulus_error(flow_redshifts(flow, table), flow.velocity_noise)
    return errors
