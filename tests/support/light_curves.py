"""Raw light-curve fits made without the package, by brute-force selection from a volume."""

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.design import make_design
from simulator.support.tasks import stream
from validation.engines import ExactEngine

LIGHT = 299792.458
TRUTH = {"H0": 70.0, "M_B": -19.26, "alpha": 0.14, "beta": 3.2, "delta_beta": 1.0, "mass_step": 0.05}
TRUTH |= {"supernovae.scatter": 0.1, "supernovae.velocity_noise": 250.0, "limit": 17.8, "limit_width": 0.25}
TRUTH |= {"flow.mu_x1": 0.0, "flow.sigma_x1": 1.0, "flow.mu_c": -0.07, "flow.sigma_c": 0.05, "flow.tau_c": 0.1}
TRUTH |= {"calibrators.mu_x1": 0.3, "calibrators.mu_c": -0.07, "calibrators.tau_c": 0.12}
_CORRELATION = np.array([[1, 0.2, 0.7], [0.2, 1, 0.1], [0.7, 0.1, 1]])


def light_curve_fits(modulus, population, rng, truth=TRUTH, errors=None):
    """A supernova at each true modulus. `errors` are those of mB, x1 and c, which by default differ between rows."""
    count = len(modulus)

    def true(key):
        return truth.get(f"{population}.{key}", truth[f"flow.{key}"])

    x1, intrinsic = rng.normal(true("mu_x1"), true("sigma_x1"), count), rng.normal(true("mu_c"), true("sigma_c"), count)
    dust, mass = rng.exponential(true("tau_c"), count), rng.normal(10.1, 0.7, count)
    mB = modulus + truth["M_B"] - truth["alpha"] * x1 + truth.get("quadratic", 0) * x1**2
    dusty_share = truth["flow.tau_c"] ** 2 / (truth["flow.tau_c"] ** 2 + truth["flow.sigma_c"] ** 2)
    beta_intrinsic = truth["beta"] - dusty_share * truth["delta_beta"]  # 2.4, and 3.4 for the dust
    mB += beta_intrinsic * intrinsic + (beta_intrinsic + truth["delta_beta"]) * dust
    mB -= truth["delta_beta"] * truth["flow.tau_c"] + truth["mass_step"] * ((mass > 10) - 0.5)
    mB += rng.normal(0, truth["supernovae.scatter"], count)
    is_outlier = rng.random(count) < truth.get("supernovae.outlier_share", 0)
    mB += is_outlier * rng.normal(0, truth.get("supernovae.outlier_scatter", 0), count)
    if errors is None:
        errors = np.array([0.04, 0.15, 0.03]) * rng.lognormal(0, 0.25, (count, 3))
    errors = errors * np.ones((count, 3))
    measured = np.array([mB, x1, intrinsic + dust]).T + errors * rng.multivariate_normal([0, 0, 0], _CORRELATION, count)
    table = Table(np.hstack([measured, errors]), names=("mB", "x1", "c", "mB_err", "x1_err", "c_err"))
    for key, (i, j) in {"cov_mB_x1": (0, 1), "cov_mB_c": (0, 2), "cov_x1_c": (1, 2)}.items():
        table[key] = _CORRELATION[i, j] * errors[:, i] * errors[:, j]
    table["mass"] = mass
    return table


def passes(table, limit, width, rng, cuts=(3, 0.3)):
    within = (np.abs(table["x1"]) < cuts[0]) & (np.abs(table["c"]) < cuts[1])
    return within & (table["mB"] < rng.normal(limit, width, len(table)))


def tables(rng, hosts=40, flow=300, truth=TRUTH, rule=None):
    """Calibrators from a sphere, each with its host's measured modulus, and a flow that is limited in magnitude."""
    modulus = 5 * np.log10(80 * rng.random(200 * hosts) ** (1 / 3)) + 25
    near = light_curve_fits(modulus, "calibrators", rng, truth)
    near["modulus_err"] = rng.uniform(0.04, 0.1, len(near))
    near["modulus"], near["z"] = rng.normal(modulus, near["modulus_err"]), np.nan

    z = rng.uniform(0.023**2, 0.12**2, 12 * flow) ** 0.5
    grid = np.linspace(0.02, 0.125, 500)
    far_modulus = np.interp(z, grid, FlatLambdaCDM(truth["H0"], 0.3).distmod(grid).value)
    far_modulus += rng.normal(0, 5 / np.log(10) * truth["supernovae.velocity_noise"] / (LIGHT * z))
    far = light_curve_fits(far_modulus, "flow", rng, truth)
    far["modulus_err"], far["modulus"], far["z"] = np.nan, np.nan, z

    parts = []
    for table, limit, count in ((near, (13.3, 0.2), hosts), (far, (truth["limit"], truth["limit_width"]), flow)):
        is_found = passes(table, *limit, rng) & (rng.random(len(table)) < (rule(table) if rule else 1))
        parts.append(table[is_found][:count])
    joined = Table({key: np.concatenate([part[key] for part in parts]) for key in near.colnames})
    joined["name"] = [f"mock{number}" for number in range(len(joined))]
    return joined


def catalogue(seed=0, **options):
    return cs.read_catalogue(supernovae=tables(np.random.default_rng(seed), **options))


def model_for(catalogue, **supernovae):
    """The proposed model, in which the hosts' moduli share no error, with any other keys of [ladder.supernovae]."""
    changes = {"moduli": {"offsets": {"table": 0.0}}, "supernovae": supernovae}
    return cs.load_model(cs.propose_model(catalogue)).replace({"ladder": changes})


def misses_red(supernovae, steepness):
    """A rule under which red supernovae are less often followed up."""
    return np.exp(-steepness * np.maximum(supernovae["c"] + 0.05, 0))


def pulls(count, changes, names=("H0", "alpha", "beta")):
    """The pulls of `count` mocks under the model that is proposed for the first, with `changes` to its supernovae."""
    model = model_for(catalogue(), **changes)
    matched = [for_model(catalogue(stream(0, "raw supernovae", number)), model) for number in range(count)]
    engine = ExactEngine(model, make_design(model, matched[0]), "cpu")
    found = []
    for number, mock in enumerate(matched):
        rng = stream(0, "raw supernovae's chains", number)
        draws = engine.fit_one(mock, engine.likelihood.prepare(mock), 200, rng)[0][
            :, list(map(engine.names.index, names))
        ]
        found.append((draws.mean(axis=0) - [TRUTH[name] for name in names]) / draws.std(axis=0))
    return dict(zip(names, np.transpose(found), strict=True))


_WIDE = {"alpha": [-5, 5], "quadratic": [-5, 5], "beta": [0, 6], "mass_slope": [-1, 1], "scatter": [0, 1]}
CSP_LEFT_OUT = ["CSP14abk", "PTF13dyt", "PTF13dym", "PTF14yw", "PS1-13eao", "SN2007so", "SN2008bd"]
CSP_ASSUMPTIONS = {
    "ladder": {
        "H0": {"uniform": [40, 110]},
        "M_B": {"uniform": [-21, -17.5]},
        "redshifts": [0.002, 0.15],
        "q0": -0.53,
        "hosts": {"selection": "flat"},
        "moduli": {"offsets": {"table": 0.0}},
        "supernovae": {"stretch_pivot": 1.0, "velocity_noise": {"uniform": [0, 1000]}}
        | {key: {"uniform": ends} for key, ends in _WIDE.items()},
    }
}


def csp(folder):
    """The supernovae of Uddin et al. (arXiv:2308.01875), without those that they leave out."""
    return cs.read_catalogue(supernovae=folder / "csp_B_cepheids.csv", exclude=CSP_LEFT_OUT)


def snana_simulation(folder):
    columns = {"modulus": "SIM_DLMAG", "modulus_err": 0.01, "calibrator": "SIM_ZCMB<0.015"}
    return cs.read_catalogue(supernovae=folder / "SIM_0001.FITRES.gz", supernova_columns=columns)
