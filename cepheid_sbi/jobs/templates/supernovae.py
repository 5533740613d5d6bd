"""The table [ladder.supernovae] of a ladder's template, for raw light-curve fits."""

import numpy as np

from cepheid_sbi.jobs.templates.forward import rounded
from cepheid_sbi.reading.ladder.raw_supernovae import is_a_stretch_factor
from simulator.measurements import MASS, SURVEY, Measurements
from simulator.model.ladder import USUAL_REDSHIFTS
from simulator.systems.hubble_diagram import rough_absolute_magnitudes
from validation.outcome import Json

_SALT_CUTS = {"x1": (2.0, 3.0), "c": (0.15, 0.3)}  # the half-ranges of SH0ES's cuts, and of the usual ones
_FEWEST_FOR_A_LIMIT = 30  # supernovae in a survey's Hubble flow
_FEWEST_FOR_A_POPULATION = 10  # calibrators
_LIMIT_QUANTILE = 0.95
_H0 = (73.0, [60.0, 88.0])  # km/s/Mpc; the value in mocks, and the range of a network's training
_M_B_TRAINING = 0.6  # mag; half of that range for M_B
_PATH = "ladder.supernovae"
_COMMENTS = {
    f"{_PATH}.limit": "REVIEW: raw magnitude at which half of the Hubble flow is lost; a number if you know it [mag]",
    f"{_PATH}.x1_range": "REVIEW: the cut that was made on the stretch; supernovae outside it are left out",
    f"{_PATH}.c_range": "REVIEW: the cut that was made on the colour; supernovae outside it are left out [mag]",
}


def _limit(magnitudes: np.ndarray) -> Json:
    """Return a prior that reaches from well within a survey's magnitudes to well beyond them."""
    centre = round(float(np.quantile(magnitudes, _LIMIT_QUANTILE)), 1)
    return {"normal": [centre, 1.0]}


def _selection(supernovae: Measurements, flow: Measurements, is_salt: bool) -> Json:
    """Propose the supernovae's selection: magnitude limits by survey, and cuts on stretch and colour.

    Small surveys share one limit. The cuts are the tightest customary ones that the Hubble-flow supernovae pass.
    """
    names, counts = np.unique(flow[SURVEY], return_counts=True)
    large = [name for name in names[counts >= _FEWEST_FOR_A_LIMIT].tolist() if name and len(names) > 1]
    table: Json = {"surveys": {name: {"limit": _limit(flow["mB"][flow[SURVEY] == name])} for name in large}}
    if len(rest := flow["mB"][~np.isin(flow[SURVEY], np.array(large, str))]):
        table["limit"] = _limit(rest)
    if len(flow):
        table["limit_width"] = {"normal": [0.3, 0.3], "low": 0.15}
    for key, (tight, usual) in _SALT_CUTS.items() if is_salt else ():
        end = tight if np.abs(flow[key] if len(flow) else supernovae[key]).max() <= tight else usual
        table[f"{key}_range"] = [-end, end]
    return table


def with_light_curves(ladder: Json, supernovae: Measurements) -> tuple[Json, dict[str, str]]:
    """Return a [ladder] table that standardises and selects raw `supernovae`, and the comments on the new keys."""
    flow = supernovae.select((USUAL_REDSHIFTS[0] <= supernovae["z"]) & (supernovae["z"] <= USUAL_REDSHIFTS[1]))
    is_salt = not is_a_stretch_factor(supernovae["x1"])
    unit = 1.0 if is_salt else 0.15
    population = {
        "mu_x1": {"normal": [0.0 if is_salt else 1.0, unit / 2]},
        "sigma_x1": {"normal": [unit, *rounded(0.3 * unit)], "low": unit / 5},
        "mu_c": {"normal": [-0.05, 0.06]},
        "sigma_c": {"normal": [0.05, 0.03], "low": 0.01},
        "tau_c": {"normal": [0.08, 0.06], "low": 0.01},
    }
    table: Json = {
        "alpha": {"normal": [0.14, 0.1] if is_salt else [0.0, 2.0]},
        "beta": {"normal": [3.0, 0.7]},
        "delta_beta": {"normal": [0.5, 0.7]},
        "quadratic": None if is_salt else {"normal": [0.0, 2.0]},
        "stretch_pivot": 0.0 if is_salt else 1.0,
        "mass_step": None if np.isnan(supernovae[MASS]).all() else {"normal": [0.0, 0.1]},
        "scatter": {"normal": [0.1, 0.1], "low": 0.01},
        "velocity_noise": {"normal": [250.0, 100.0], "low": 20.0},
        "outliers": {
            "share": {"normal": [0.0, 0.05], "low": 0.0, "high": 0.3},
            "scatter": {"normal": [0.5, 0.3], "low": 0.2},
        },
        "population": population,
        **_selection(supernovae, flow, is_salt),
    }
    if np.sum(~supernovae.in_flow & ~(supernovae["z"] >= USUAL_REDSHIFTS[0])) >= _FEWEST_FOR_A_POPULATION:
        table["calibrators"] = {key: population[key] for key in ("mu_x1", "mu_c", "tau_c")}
    ladder = ladder | {"supernovae": table}
    if len(flow):  # a network's mocks should be about as bright as the real flow, which is near its limits
        standardised = flow["mB"] - 3 * flow["c"]
        M_B = round(float(np.median(rough_absolute_magnitudes(standardised, flow["z"])) + 5 * np.log10(_H0[0] / 70)), 1)
        low, high = ladder["M_B"]["uniform"]
        if low < M_B - _M_B_TRAINING and high > M_B + _M_B_TRAINING:
            training = [round(M_B + sign * _M_B_TRAINING, 1) for sign in (-1, 1)]
            ladder["M_B"] = ladder["M_B"] | {"truth": M_B, "training": training}
            ladder["H0"] = ladder["H0"] | {"truth": _H0[0], "training": _H0[1]}
    return ladder, _COMMENTS
