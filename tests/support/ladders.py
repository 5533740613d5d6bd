"""Ladders made without the package: mocks by plain rejection, and the real one's generalised least squares."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import linalg
from scipy.integrate import quad

import cepheid_sbi as cs

TRUTH = {"H0": 71.0, "M_B": -19.3, "M_W": -5.92, "b_W": -3.27, "Z_W": -0.25}
ANCHORS = {"LMC": (18.477, 0.0263, 70, 0.08, -0.3), "N4258": (29.398, 0.032, 400, 0.45, -0.1)}
MATRIX = "_shoes_ceph_topantheonwt6.0_112221.fits"
HST, GAIA = (-5.80387592, 0.08194), (-5.90341473, 0.025)


def _cepheids(name, modulus, count, error, OH, logP, rng):
    logP = rng.normal(logP, 0.25, count)
    OH = rng.normal(OH, 0.08, count)
    errors = error * rng.lognormal(0, 0.2, count)
    absolute = TRUTH["M_W"] + TRUTH["b_W"] * (logP - 1) + TRUTH["Z_W"] * OH
    return [(name, *star) for star in zip(logP, OH, modulus + absolute + rng.normal(0, errors), errors, strict=True)]


def _flow_modulus(z):
    """In flat ΛCDM with Ω_m = 0.3, which has q0 = −0.55 and j0 = 1."""
    comoving = quad(lambda at: (0.3 * (1 + at) ** 3 + 0.7) ** -0.5, 0, z)[0]
    return 5 * np.log10((1 + z) * comoving * 299792.458 / TRUTH["H0"]) + 25


def mock_tables(rng, cut_on="supernova", hosts=37, flow=277, zero_point=0.0):
    """The Cepheids, the supernovae, and the true moduli. Hosts fill a sphere, and pass a soft limit.

    `zero_point` is an error of all the hosts' supernovae.
    """
    stars, supernovae, moduli = [], [], {}
    for name, (modulus, error, count, scatter, OH) in ANCHORS.items():
        moduli[name] = rng.normal(modulus, error)
        stars += _cepheids(name, moduli[name], count, scatter, OH, 1.1, rng)
    while len(supernovae) < hosts:
        name = f"G{len(supernovae)}"
        modulus = 5 * np.log10(75 * rng.random() ** (1 / 3)) + 25
        error = rng.uniform(0.1, 0.16)
        mB = modulus + TRUTH["M_B"] + zero_point + rng.normal(0, error)
        own = _cepheids(name, modulus, rng.integers(10, 60), 0.45, rng.normal(0, 0.1), 1.45, rng)
        logP, _, mW, errors = np.array([star[1:] for star in own]).T
        seen = mB + 19.25 if cut_on == "supernova" else np.average(mW + 5.9 + 3.3 * (logP - 1), weights=errors**-2)
        if seen < rng.normal(32.6, 0.2):
            moduli[name] = modulus
            stars += own
            supernovae.append((f"SN in {name}", name, mB, error, np.nan))
    for number, z in enumerate(rng.uniform(0.024, 0.149, flow)):
        supernovae.append((f"SN {number}", "", _flow_modulus(z) + TRUTH["M_B"] + rng.normal(0, 0.14), 0.14, z))
    return (
        Table(rows=stars, names=("galaxy", "logP", "OH", "mW", "mW_err")),
        Table(rows=supernovae, names=("name", "host", "mB", "mB_err", "z")),
        moduli,
    )


def mock(rng, **options):
    stars, supernovae, moduli = mock_tables(rng, **options)
    return cs.read_catalogue(stars, supernovae=supernovae), moduli


TULLY_FISHER = {"M_TF": -21.2, "b_TF": -9.5, "tully_fisher_scatter": 0.15}


def tully_fisher_table(moduli, rng, flow=200):
    """Spiral galaxies: each of those that have `moduli`, and more in the Hubble flow."""
    z = np.append(np.full(len(moduli), np.nan), rng.uniform(0.024, 0.06, flow))
    modulus = np.array([*moduli.values(), *map(_flow_modulus, z[len(moduli) :])])
    logW = rng.normal(2.5, 0.12, len(z))
    magnitude = modulus + TULLY_FISHER["M_TF"] + TULLY_FISHER["b_TF"] * (logW - 2.5)
    magnitude += rng.normal(0, np.hypot(0.05, TULLY_FISHER["tully_fisher_scatter"]), len(z))
    columns = {"magnitude": magnitude, "magnitude_err": np.full(len(z), 0.05), "logW": logW, "z": z}
    return Table({"host": [*moduli, *[""] * flow], **columns})


DUSTY_TRUTH = TRUTH | {"leak": 1.9, "cepheid_scatter": 0.12}
BLENDS = {
    "share": {"normal": [0, 0.15], "low": 0, "high": 0.45, "truth": 0.05},
    "scatter": {"normal": [0, 0.5], "low": 0.05, "truth": 0.25},
    "shift": {"normal": [0, 0.7], "truth": -0.7},
}
_DEPTH = 26.4  # mag, at which half of a typical host's Cepheids are lost
_SOFTNESS = 0.15


def _dusty_cepheids(name, modulus, count, error, dust, limit, rng):
    """The first `count` stars to pass a soft limit, of a population with many short periods. 5% are blends."""
    size = 4000 * count // 30
    logP = 0.7 + rng.exponential(0.35, size)
    OH = rng.normal(rng.normal(-0.05, 0.12), 0.08, size)
    EBV = dust * rng.gamma(4, 0.25, size)
    errors = error * rng.lognormal(0, 0.2, size)
    blend = (rng.random(size) < 0.05) * -rng.gamma(8, 0.7 / 8, size)
    absolute = TRUTH["M_W"] + TRUTH["b_W"] * (logP - 1) + TRUTH["Z_W"] * OH + DUSTY_TRUTH["leak"] * EBV
    mW = modulus + absolute + blend + rng.normal(0, np.hypot(errors, DUSTY_TRUTH["cepheid_scatter"]))
    rows = np.flatnonzero((mW < rng.normal(limit, _SOFTNESS, size)) & (logP < 2))[:count]
    assert len(rows) == count
    columns = logP, OH, mW, errors, rng.normal(EBV, 0.03), np.full(size, 0.03)
    return [(name, *star) for star in zip(*(column[rows] for column in columns), strict=True)]


def dusty_mock(rng, hosts=30, stars=40, flow=200):
    """A ladder in one band, the true moduli, and each host's limit. The anchors have less dust than the hosts."""
    cepheids, supernovae, moduli, limits = [], [], {}, {}
    for name, (modulus, error, _, _, _) in ANCHORS.items():
        moduli[name] = rng.normal(modulus, error)
        cepheids += _dusty_cepheids(name, moduli[name], 4 * stars, 0.08, 0.12, _DEPTH, rng)
    while len(supernovae) < hosts:
        name = f"G{len(supernovae)}"
        modulus = 5 * np.log10(75 * rng.random() ** (1 / 3)) + 25
        error = rng.uniform(0.1, 0.16)
        if (mB := modulus + TRUTH["M_B"] + rng.normal(0, error)) + 19.25 < rng.normal(32.6, 0.2):
            moduli[name], limits[name] = modulus, round(rng.normal(_DEPTH, 0.3), 2)
            cepheids += _dusty_cepheids(name, modulus, stars, 0.2, rng.uniform(0.15, 0.45), limits[name], rng)
            supernovae.append((f"SN in {name}", name, mB, error, np.nan))
    for number, z in enumerate(rng.uniform(0.024, 0.149, flow)):
        supernovae.append((f"SN {number}", "", _flow_modulus(z) + TRUTH["M_B"] + rng.normal(0, 0.14), 0.14, z))
    table = Table(rows=cepheids, names=("galaxy", "logP", "OH", "Imag", "e_Imag", "EBV", "EBV_err"))
    supernovae = Table(rows=supernovae, names=("name", "host", "mB", "mB_err", "z"))
    return cs.read_catalogue(table, band="Imag", supernovae=supernovae), moduli, limits


def dusty_model(catalogue, limits):
    """The proposed model, which has the dust, with the scatter, the blends and the survey's limits declared."""
    hosts = {"outliers": BLENDS, "cuts": {"mW_max": {"at": _DEPTH, "width": _SOFTNESS}}, "limits": limits}
    scatter = {"normal": [0.1, 0.2], "low": 0.01, "truth": 0.12}
    return cs.load_model(cs.propose_model(catalogue)).replace({"ladder": {"cepheid_scatter": scatter, "hosts": hosts}})


def without(model, feature):
    """A dusty ladder's model that ignores its "dust", its "blends" or its "limit"."""
    hosts = {"blends": {"outliers": None}, "limit": {"cuts": False, "limits": False}}
    if feature == "dust":
        return model.replace({"reddening": {"leak": 0.0}})
    return model.replace({"ladder": {"hosts": hosts[feature]}})


def dusty_fit(seed, ignored=None, **options):
    """The pulls of a dusty ladder's coefficients and of one host's modulus, and the fit's summary."""
    catalogue, moduli, limits = dusty_mock(np.random.default_rng(seed))
    model = dusty_model(catalogue, limits)
    result = cs.fit(catalogue, without(model, ignored) if ignored else model, seed=seed, progress=False, **options)
    truth = DUSTY_TRUTH | {"G0.mu": moduli["G0"]}
    draws = {name: result.draws[name] for name in truth if name in result.draws}
    return {name: (own.mean() - truth[name]) / own.std() for name, own in draws.items()}, result.summary


def pulls(count, rules, cut_on="supernova", names=("H0", "M_B", "M_W", "G0.mu")):
    """By rule and by parameter, for the proposed model with only its rule changed."""
    found = {rule: {name: [] for name in names} for rule in rules}
    for seed in range(count):
        catalogue, moduli = mock(np.random.default_rng(seed), cut_on=cut_on)
        truth = TRUTH | {f"{name}.mu": modulus for name, modulus in moduli.items()}
        model = cs.load_model(cs.propose_model(catalogue))
        for rule in rules:
            own = model.replace({"ladder": {"hosts": {"selection": rule}}})
            draws = cs.fit(catalogue, own, chains=1, draws=400, check=False, seed=seed, progress=False).draws
            for name in names:
                found[rule][name].append((draws[name].mean() - truth[name]) / draws[name].std())
    return found


def matrices(folder):
    return fits.getdata(folder / f"ally{MATRIX}").astype(float), fits.getdata(folder / f"alll{MATRIX}").astype(float).T


def _fields(folder):
    lines = (folder / "table2.tex").read_text().splitlines()
    return [[cell.strip() for cell in line.split("&")] for line in lines if line[:1] != "\\" and "&" in line]


def approximate_covariance(folder):
    """Of all 3,492 rows, element by element as the manual describes it."""
    OH = matrices(folder)[1][:, 43]
    galaxy = np.array([row[0] for row in _fields(folder)])
    errors = np.array([float(row[8]) for row in _fields(folder)])
    matrix = np.zeros((3492, 3492))
    for name in set(galaxy[:2593]):
        rows = np.flatnonzero(galaxy == name)
        matrix[np.ix_(rows, rows)] = 0.01 * np.outer(errors[rows], errors[rows])
    matrix[range(3130), range(3130)] = errors**2
    matrix[2918:3061, 2918:3061] += 0.017**2
    matrix[:2593, :2593] += 0.11**2 * np.outer(OH[:2593] + 0.1, OH[:2593] + 0.1)
    constraints = [HST[1], GAIA[1], 0.12, 3.162e-5, 0.1, 10, 0.032391, 0.0263]
    matrix[range(3207, 3215), range(3207, 3215)] = np.square(constraints)
    pantheon = Table.read(folder / "Pantheon+SH0ES.dat", format="ascii.basic")
    left = [row for row in pantheon if row["IS_CALIBRATOR"] or row["USED_IN_SH0ES_HF"]]
    labels = [line.split()[0].replace("-", "") for line in (folder / "y_R22.txt").read_text().splitlines()[3131:3485]]
    seen = []
    for row, label in zip([*range(3130, 3207), *range(3215, 3492)], labels, strict=True):
        name, survey = label.split("_")[-2:]
        keys = [(own["CID"].replace("-", "").split("_")[0], str(own["IDSURVEY"])) for own in left]
        curve = left.pop(keys.index((name, survey)))
        added = curve["biasCor_m_b_COVADD"]
        matrix[row, row] = curve["m_b_corr_err_RAW"] ** 2 + added + (row > 3214) * curve["m_b_corr_err_VPEC"] ** 2
        for other, _, its in (own for own in seen if own[1] == name):
            matrix[row, other] = matrix[other, row] = min(added, its)
        seen.append((row, name, added))
    return matrix


def least_squares(folder, covariance):
    """Each parameter's estimate and error by our name for it, and χ² with and without the constraints' rows."""
    y, design = matrices(folder)
    weighted = linalg.cho_solve(linalg.cho_factor(covariance), np.column_stack([design, y]))
    inverse = np.linalg.inv(design.T @ weighted[:, :-1])
    best = inverse @ design.T @ weighted[:, -1]
    terms = (y - design @ best) * (weighted[:, -1] - weighted[:, :-1] @ best)
    hosts = list(dict.fromkeys(row[0] for row in _fields(folder)))[:37]
    names = [f"{name}.mu" for name in hosts]
    names += ["N4258.mu", "M_W", "LMC.mu", "M31.mu", "b_W", "M_B", "Z_W", "dummy", "ground_offset", "H0"]
    best[[37, 39, 41]] += 29.398, 18.477, -3.285
    found = dict(zip(names, zip(best, np.sqrt(np.diag(inverse)), strict=True), strict=True))
    H0 = 10 ** (found["H0"][0] / 5)
    found["H0"] = H0, H0 * np.log(10) / 5 * found["H0"][1]
    del found["dummy"]
    return found, terms.sum(), terms.sum() - terms[3207:3215].sum()


# The paper's three treatments of the Milky Way, with its shifts of H0 from SH0ES's own.
VARIANTS = {
    "Without the HST parallaxes": ({"HST": False}, -0.13),
    "And with the paper's zero-point": ({"HST": False, "Gaia": [-5.889, 0.040]}, 0.08),
    "Or with no parallax offset": ({"HST": False, "Gaia": [-5.867, 0.015]}, 0.66),
}


def crowding(stars, rng, depth):
    """Cepheids look brighter by `depth` at 40 Mpc."""
    return {"mW": -depth * stars["distance"] / 40_000}


def bright_supernova(hosts, limit):
    return hosts["mB"] < limit
