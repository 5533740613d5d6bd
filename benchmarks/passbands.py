"""Extinction in each passband as A = k E + q E², which is the source of the curvatures in `simulator.magnitude`.

The star is a black body of 5,600 K, and the law is that of Gordon et al. (2023) at R_V = 3.1. E is the law's own
E(B−V) = A(550 nm) / R_V. Run it with `python benchmarks/passbands.py`.
"""

import numpy as np
from astropy import units
from astropy.modeling.physical_models import BlackBody

TEMPERATURE = 5600 * units.K
R_V = 3.1
REDDENINGS = np.linspace(0, 2, 41)
FILTERS = {band: f"gaiadr3-{band}" for band in ("G", "BP", "RP")}
FILTERS |= {band: f"bessell-{band}" for band in "BVRI"}
FILTERS |= {band: f"twomass-{band}" for band in ("J", "H", "Ks")}
INDICES = [
    ("G", 1.90, "BP", "RP"),
    ("I", 1.387, "V", "I"),
    ("I", 1.55, "V", "I"),
    ("H", 0.461, "V", "I"),
    ("Ks", 0.735, "J", "Ks"),
]


def extinction(band: str) -> np.ndarray:
    """Return the extinction in mag at each of REDDENINGS, for a detector that counts photons."""
    from dust_extinction.parameter_averages import G23
    from speclite.filters import load_filter

    passband = load_filter(FILTERS[band])
    wavelength = np.linspace(passband.wavelength[0], passband.wavelength[-1], 4000) * units.AA
    # B_ν dν / hν is proportional to B_ν dλ / λ.
    photons = BlackBody(TEMPERATURE)(wavelength).value / wavelength.value * passband(wavelength)
    transmission = 10 ** (-0.4 * R_V * np.outer(REDDENINGS, G23(Rv=R_V)(wavelength)))
    return -2.5 * np.log10(transmission @ photons / photons.sum())


def main() -> None:
    powers = np.column_stack([REDDENINGS, REDDENINGS**2])
    fitted = {band: np.linalg.lstsq(powers, extinction(band))[0] for band in FILTERS}
    for band, coefficient, blue, red in INDICES:
        fitted[f"{band} − {coefficient} ({blue} − {red})"] = fitted[band] - coefficient * (fitted[blue] - fitted[red])
    print(f"{'Magnitude':24}{'k':>8}{'q':>9}")
    for name, (k, q) in fitted.items():
        print(f"{name:24}{k:8.3f}{q:9.4f}")


if __name__ == "__main__":
    main()
