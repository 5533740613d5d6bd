"""The manual's table of real samples: `python -m benchmarks.real_samples FOLDER`, which holds the two catalogues."""

import sys
from pathlib import Path

import cepheid_sbi as cs
from cepheid_sbi.report import verdict

_RIPEPI = "ripepi2022.fit", {"parallax": "plxcorr", "mW_err": 0.02}, "Mode=DCEP_F"
TRENTIN = (
    "trentin2024_table1.fits",
    {"parallax": "plx", "parallax_correction": "plxcorr", "mW_err": 0.02},
    "Mode=DCEP F",
)
SAMPLES = [
    (_RIPEPI, "Gmag,1.90,GBP-GRP"),
    (TRENTIN, "Gmag,1.90,BPmag,RPmag"),
    (TRENTIN, "Hmag,0.461,Vmag,Imag"),
    (TRENTIN, "Kmag,0.735,Jmag,Kmag"),
    (TRENTIN, "Kmag"),
]
_NAMES = ("M_W_at_FeH_0", "b_W", "Z_W", "parallax_offset", "leak")


def describe(result: cs.Result) -> None:
    """Print both verdicts, and each coefficient with its statistical error and its total ones before and after."""
    summary = result.summary
    check = cs.validate_robustness(result, progress=False).summary
    consistency = summary["consistency"]
    print(f"  fit: {verdict.in_brief(summary)} robustness: {verdict.in_brief(check)}")
    for name in _NAMES:
        own = summary["parameters"].get(name) or summary["relation"][name]
        totals = (
            consistency["errors"][name]["total"],
            (own["sd"] ** 2 + check["systematics"]["total"][name] ** 2) ** 0.5,
        )
        print(f"  {name} {own['mean']:.3f} ± {own['sd']:.3f}; total {totals[0]:.3f}, with the budget {totals[1]:.3f}")
    further = {name: summary["parameters"][name] for name in result.model.coefficients if name not in _NAMES}
    parts = {key: consistency["Z_W_parts"][key] for key in ("gradient", "star_to_star")}
    print("  " + ", ".join(f"{name} {own['mean']:.3f} ± {own['sd']:.3f}" for name, own in (parts | further).items()))
    print(f"  colour of the offset {result.model.terms['offset_colour'].at}; conflict: {consistency['conflict']}")
    for message in dict.fromkeys(summary["problems"] + summary["warnings"] + check["warnings"]):
        print(f"  - {message}", flush=True)


def main(folder: str) -> None:
    for (file, columns, fundamental), recipe in SAMPLES:
        for where in ([fundamental], []):
            magnitude = {"wesenheit" if "," in recipe else "band": recipe}
            stars = cs.read_catalogue(Path(folder, file), columns=columns, where=where, **magnitude)
            result = cs.fit(stars, cs.propose_model(stars), progress=False)
            print(f"{file}, {result.summary['stars']}, {stars.magnitude}")
            describe(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
