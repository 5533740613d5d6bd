"""Networks of distance indicators made without the package, and the H0 Distance Network's own solver."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import cepheid_sbi as cs

H0, M_B, M_SBF = 71.0, -19.3, -1.2
LIGHT, VELOCITY_NOISE = 299792.458, 240.0
ANCHORS = {"NGC 4258": (29.398, 0.032), "LMC": (18.477, 0.0263)}
METHODS = ("cepheids", "trgb", "jagb")
_GROUP = ("Fornax", 31.45, 0.06)


class Network(NamedTuple):
    moduli: Table
    supernovae: Table
    groups: Table
    indicators: dict
    true_moduli: dict

    def read(self, *parts, stars=None):
        """The catalogue of the tables named in `parts`, or of all."""
        tables = {key: getattr(self, key) for key in parts or ("moduli", "supernovae", "groups", "indicators")}
        return cs.read_catalogue(stars, **tables)


def flow(low, high, count, rng, distance="luminosity_distance", Om0=0.3):
    """Observed redshifts, and the true moduli, which the peculiar velocities do not touch."""
    z = rng.uniform(low, high, count)
    modulus = 5 * np.log10(getattr(FlatLambdaCDM(H0, Om0), distance)(z).value) + 25
    return z + rng.normal(0, VELOCITY_NOISE / LIGHT, count), modulus


def _supernova_hosts(count, rng):
    """Hosts that fill a sphere, and whose supernovae pass a soft limit."""
    modulus = 5 * np.log10(75 * rng.random(100 * count) ** (1 / 3)) + 25
    error = rng.uniform(0.1, 0.16, len(modulus))
    mB = modulus + M_B + rng.normal(0, error)
    rows = np.flatnonzero(mB < rng.normal(13.35, 0.2, len(mB)))[:count]
    return modulus[rows], mB[rows], error[rows]


def _published(true, by_method, calibration, offsets, rng):
    """Each method measures an anchor and some galaxies, and publishes their difference plus the anchor's distance."""
    assumed = {name: rng.normal(*geometric) for name, geometric in ANCHORS.items()}
    calibrations = {"cepheids": {"NGC 4258": 0.025, "LMC": 0.012}}
    rows = []
    for method, names in by_method.items():
        errors = rng.uniform(0.04, 0.12, len(names))
        measured = rng.normal([true[name] for name in names], errors) + offsets.get(method, 0.0)
        for anchor, error in calibrations.get(method, {"NGC 4258": calibration}).items():
            shift = assumed[anchor] - rng.normal(ANCHORS[anchor][0], error)
            rows.append((anchor, method, anchor, assumed[anchor], error, f"{method} team"))
            for name, modulus, own in zip(names, measured + shift, errors, strict=True):
                rows.append((name, method, anchor, modulus, own, f"{method} team"))
    return Table(rows=rows, names=("host", "method", "anchor", "modulus", "modulus_err", "source"))


def network(rng, hosts=40, calibration=0.02, offsets=None, redshifts=(0.028, 0.145), Om0=0.3):
    """Supernova hosts with Cepheids, TRGB and JAGB; ellipticals with SBF, half in a group; and five masers.

    `calibration` is the error of the TRGB's and the JAGB's zero-points in NGC 4258.
    """
    spirals, ellipticals = [f"G{i}" for i in range(hosts)], [f"E{i}" for i in range(12)]
    modulus, mB, mB_err = _supernova_hosts(hosts, rng)
    of_ellipticals = np.append(rng.normal(*_GROUP[1:], 6), rng.uniform(30.5, 31.5, 6))
    true = dict(zip(spirals + ellipticals, [*modulus, *of_ellipticals], strict=True))
    by_method = {"cepheids": spirals, "trgb": spirals[::2] + ellipticals[3:], "jagb": spirals[: hosts // 2]}

    z, in_flow = flow(*redshifts, 250, rng, Om0=Om0)
    supernovae = Table({"name": [f"SN{i}" for i in range(hosts + len(z))], "host": spirals + [""] * len(z)})
    supernovae["mB"] = np.append(mB, rng.normal(in_flow + M_B, 0.12))
    supernovae["mB_err"], supernovae["z"] = np.append(mB_err, 0.12 + 0 * z), np.append(np.nan * mB, z)

    z, in_flow = flow(0.012, 0.025, 60, rng, Om0=Om0)
    sbf = Table({"host": ellipticals + [""] * len(z), "z": np.append(np.nan * of_ellipticals, z)})
    sbf["magnitude"], sbf["magnitude_err"] = rng.normal(np.append(of_ellipticals, in_flow) + M_SBF, 0.08), 0.08

    z, angular = flow(0.012, 0.033, 5, rng, "angular_diameter_distance", Om0)
    distance = 10 ** (angular / 5 - 5) * rng.lognormal(0, 0.08, 5)
    masers = Table({"velocity": LIGHT * z, "distance": distance, "distance_err": 0.08 * distance})

    groups = Table({"host": ellipticals[:6], "group": [_GROUP[0]] * 6, "depth": [_GROUP[2]] * 6})
    moduli = _published(true, by_method, calibration, offsets or {}, rng)
    return Network(moduli, supernovae, groups, {"sbf": sbf, "masers": masers}, true)


def model_for(catalogue, **ladder):
    """The proposed model, with the supernovae's velocity noise declared, and any other keys of [ladder]."""
    return cs.load_model(cs.propose_model(catalogue)).replace({"ladder": {"velocity_noise": VELOCITY_NOISE, **ladder}})


def short_fit(catalogue, model, seed=0, **options):
    return cs.fit(catalogue, model, **{"chains": 1, "draws": 500, "check": False, **options}, seed=seed, progress=False)


def named_method(result):
    """The method that a fit's verdict names first, or None."""
    return next(iter(result.summary["diagnostics"]["methods"]["discrepant"]), None)


_BASELINE = ["jagb", "miras", "B25", "SMC"]
_NO_SBF = {"sbf_calib_file": "", "sbf_hf_file": "", "groups_file": ""}
# Each published variant, as changes to our preset's [ladder] and to the settings of the package's solver.
VARIANTS = {
    "Baseline": ({}, {}),
    "With JAGB": ({"leave_out": _BASELINE[1:]}, {"host_exclude_list": ["*mira*", "b25", "SMC"]}),
    "With the SMC": ({"leave_out": _BASELINE[:3]}, {"host_exclude_list": ["*jagb*", "*mira*", "b25"]}),
    "No Cepheids": ({"leave_out": [*_BASELINE, "ceph"]}, {"more": "*ceph*"}),
    "No TRGB": ({"leave_out": [*_BASELINE, "trgb", "sbf", "groups"]}, {"more": "*trgb*"}),
    "No supernovae": (
        {"leave_out": [*_BASELINE, "supernovae"]},
        {"sn1a_calib_file": "", "sn1a_hf_file": "", "sn1a_hf_cov_file": ""},
    ),
    "No SBF": ({"leave_out": [*_BASELINE, "sbf", "groups"]}, _NO_SBF),
    "No masers": ({"leave_out": [*_BASELINE, "masers"]}, {"mm_file": ""}),
    "No Milky Way": ({"leave_out": [*_BASELINE, "MW"]}, {"more": "*MW*"}),
    "Redshifts in the CMB frame": (
        {"velocity_correction": "none"},
        {"sn1a_vp": "cmb", "sbf_v": "cmb", "vcorr_mm": "GROUP"},
    ),
}


def by_their_solver(variant):
    """H0 and its error from the package h0dn, run on its own files."""
    import h0_constrainer

    changes = dict(VARIANTS[variant][1])
    pipeline = h0_constrainer.pipeline.H0DN_Pipeline()
    settings = pipeline.read_config(str(Path(h0_constrainer.__file__).with_name("configs") / "base_config.ini"))
    settings["host_exclude_list"] += [changes.pop("more")] if "more" in changes else []
    settings.update(changes)
    pipeline.read_data()
    pipeline.build_equations()
    pipeline.solve()
    return pipeline.sol_results["h0_value"], pipeline.sol_results["h0_error"]


def by_our_fit(variant, catalogue, draws=20_000):
    """The mean and the standard deviation of H0. The default's Monte Carlo error is under 0.004σ."""
    model = {"extends": "h0dn-linear", "ladder": VARIANTS[variant][0]}
    H0 = cs.fit(catalogue, model, draws=draws, check=False, progress=False).draws["H0"]
    return H0.mean(), H0.std()
