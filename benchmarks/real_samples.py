"""The manual's table of real samples: `python -m benchmarks.real_samples FOLDER`, which holds the two catalogues."""

import sys
from pathlib import Path

import cepheid_sbi as cs

_RIPEPI = "ripepi2022.fit", {"parallax": "plxcorr", "mW_err": 0.02}, "Mode=DCEP_F"
TRENTIN = (
    "trentin2024_table1.fits",
    {"parallax": "plx", "parallax_correction": "plxcorr", "mW_err": 0.02},
    "Mode=DCEP F",
)
SAMPLES = [
    (_RIPEPI, "Gmag,1.90,GBP-GRP"),
    (TRENTIN, "Gmag,1.90,BPmag,RPmag"),
    (TRENTIN, "Imag,1.387,Vmag,Imag"),
    (TRENTIN, "Kmag,0.735,Jmag,Kmag"),
    (TRENTIN, "Hmag,0.461,Vmag,Imag"),
]
FLAT = {"distance_density": "flat"}
WITHOUT = {"reddening": False, "fiducial_relation": {"terms": False}}
CHANGES = {
    "as proposed": {},
    "flat, with exact reddenings": FLAT | {"reddening": {"error": 0.0}},
    "without the term": WITHOUT,
    "flat, without the term": FLAT | WITHOUT,
    "with a curvature": {"reddening": {"curvature": {"normal": [0, 0.3]}}},
}


def main(folder: str) -> None:
    for (file, columns, where), recipe in SAMPLES:
        stars = cs.read_catalogue(Path(folder, file), columns=columns, where=where, wesenheit=recipe)
        proposed = cs.load_model(cs.propose_model(stars))
        for label, changes in list(CHANGES.items())[: None if stars.band == "G" else 2]:
            summary = cs.fit(stars, proposed.replace(changes), progress=False).summary
            found = summary["parameters"] | {"M_W": summary["relation"]["M_W_at_FeH_0"]}
            names = [name for name in ("leak", "M_W", "b_W", "Z_W", "parallax_offset", "MW.sigma_int") if name in found]
            estimates = ", ".join(f"{name} {found[name]['mean']:.3f} ± {found[name]['sd']:.3f}" for name in names)
            check = summary["model_check"]
            verdict = f"{'passed' if summary['passed'] else 'failed'}, {check['status']} (p = {check['p_value']:.1g})"
            print(f"{file}, {len(stars)} stars, {stars.magnitude}, {label}: {estimates}; {verdict}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
