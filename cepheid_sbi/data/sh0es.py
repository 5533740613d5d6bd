"""The real sample, built from its upstream files: 64 Milky Way Cepheids, the LMC and NGC 4258."""

import csv
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from cepheid_sbi.data import downloads
from simulator.catalogue import Catalogue, catalogue_of, join
from simulator.model.candles import CEPHEID
from simulator.support.errors import InputError, suggest
from simulator.support.storage import sha256

NAME = "sh0es"
_C22_ROWS = 49
_LEFT_OUT = {"S Vul": "an outlier", "SV Vul": "an outlier", "AG Cru": "under the C27 parallax cut"}
# Rows of the SH0ES matrices, and the distance modulus that SH0ES subtracted from those rows.
ANCHORS = {"LMC": (slice(3061, 3130), 18.477), "N4258": (slice(2150, 2593), 29.398)}
_PERIOD_COLUMN = 41
_METALLICITY_COLUMN = 43
_SUBTRACTED_SLOPE = -3.285
CROWDING_CORRELATION = 0.01  # within a galaxy, in the approximate covariance
LADDER_ROWS = 3492

LADDER_SOURCE = "Riess et al. 2022, ApJL 934, L7 (SH0ES data release)"
ANCHOR_SOURCES = (LADDER_SOURCE, "Pietrzyński et al. 2019 (LMC distance)", "Reid et al. 2019 (NGC 4258 distance)")


def star_key(name: str) -> str:
    """Return a canonical key for a star's name, the same for `V0386-CYG`, `V386__Cyg` and `v386 cyg`."""
    return re.sub(r"^V0+(?=\d)", "V", re.sub(r"[-_\s]", "", name).upper())


def _plain_name(raw: str) -> str:
    *letters, constellation = raw.rstrip("fgh").split("-")  # a final f, g or h is a footnote mark
    return f"{star_key(''.join(letters))} {'CMa' if constellation == 'CMA' else constellation.title()}"


def sample(include: Collection[str], with_anchors: bool) -> Catalogue:
    """Return the real sample: the Milky Way stars and, if `with_anchors`, those of the LMC and NGC 4258."""
    # One call, so that an error names every missing file at once.
    downloads.locate(["stars", "positions", *(("y", "L", "errors") if with_anchors else ())])
    stars = milky_way_stars(include)
    return join(stars, anchor_stars()) if with_anchors else stars


def milky_way_stars(include: Collection[str] = ()) -> Catalogue:
    """Return the stars of the campaigns C22 and C27. `include` restores any of S Vul, SV Vul and AG Cru."""
    restored = {star_key(name) for name in include}
    for name in include:
        if star_key(name) not in map(star_key, _LEFT_OUT):
            raise InputError(f"'{name}' is not a star that can be put back. {suggest(name, _LEFT_OUT)}")
    paths = downloads.locate(["stars", "positions"])
    listed = [line.split() for line in paths["positions"].read_text("utf-8").splitlines() if line[0] != "#"]
    positions = {star_key(fields[1]): fields[6:8] for fields in listed}
    rows: dict[str, list[dict[str, object]]] = {"C22": [], "C27": []}
    left_out = []
    for number, row in enumerate(csv.DictReader(paths["stars"].read_text("utf-8").splitlines())):
        name = _plain_name(row["Cepheid"])
        reason = "no usable parallax" if row["pi_EDR3"] == "⋯" else _LEFT_OUT.get(name)
        if reason and star_key(name) not in restored:
            left_out.append(f"{name} ({reason})")
            continue
        l, b = positions[star_key(name)]
        rows["C22" if number < _C22_ROWS else "C27"].append(
            {"name": name, "l": l, "b": b, "logP": row["logP"], "mW": row["m_W"], "mW_err": row["sig_m_W"]}
            | {
                "OH": float(row["[Fe/H]"]) + CEPHEID.metallicity.OH_minus_FeH,
                "parallax": row["pi_EDR3"],
                "parallax_err": row["sig_pi_EDR3"],
            }
        )
    return replace(
        catalogue_of(
            {name: {key: np.array([star[key] for star in stars]) for key in stars[0]} for name, stars in rows.items()}
        ),
        notes=(f"Left out of the sample: {', '.join(left_out)}.",),
        sources=(
            "Riess et al. 2021, ApJL 908, L6, table 1, as transcribed by B. Lengen",
            "Pietrukowicz et al. 2013 and Skowron et al. 2019 (sky positions)",
        ),
        hashes=hashes_of(paths),
    )


def populations_in(catalogue: Catalogue) -> set[str]:
    """Return the names of the catalogue's populations that came from the real sample's files."""
    populations_by_file = {"stars": ("C22", "C27"), "y": tuple(ANCHORS)}
    files_read = (key for key in populations_by_file if downloads.FILES[key].sha256 in catalogue.hashes.values())
    return {name for key in files_read for name in populations_by_file[key]} & catalogue.counts.keys()


def hashes_of(paths: dict[str, Path]) -> dict[str, str]:
    return {path.name: sha256(path) for path in paths.values()}


def _read_matrix(path: Path) -> np.ndarray:
    from astropy.io import fits

    return np.array(fits.getdata(path, memmap=False), dtype=float)


def ladder() -> tuple[np.ndarray, np.ndarray]:
    """Return the SH0ES data vector y, and the design matrix L with one row for each datum."""
    paths = downloads.locate(["y", "L"])
    return _read_matrix(paths["y"]), _read_matrix(paths["L"]).T


def ladder_covariance() -> tuple[np.ndarray, str] | None:
    """Return the full SH0ES covariance and a phrase that identifies its file, or None if the file is absent."""
    if (path := downloads.full_covariance_file()) is None:
        return None
    try:
        matrix = _read_matrix(path)
    except (OSError, TypeError, ValueError, IndexError):
        matrix = np.empty(0)
    if matrix.shape != (LADDER_ROWS, LADDER_ROWS) or not np.all(np.isfinite(matrix)):
        url = downloads.FILES["C"].url
        raise InputError(f"{path} is not the {LADDER_ROWS} × {LADDER_ROWS} covariance. Replace it with {url}")
    published = sha256(path) == downloads.FILES["C"].sha256
    return matrix, f"the full covariance in {path.name}" + ("" if published else ", which is NOT the published file")


def published_cepheids() -> dict[str, np.ndarray]:
    """Return the galaxy, label and published magnitude error of each Cepheid in the SH0ES matrices."""
    text = downloads.locate(["errors"])["errors"].read_text("utf-8")
    rows = [line.split("&") for line in text.splitlines() if line[:1] != "\\" and line.count("&") >= 8]
    galaxy, label, error = (np.array([fields[column].strip() for fields in rows]) for column in (0, 3, 8))
    return {"galaxy": galaxy, "label": label, "mW_err": error.astype(float)}


def stars_in(y: np.ndarray, design: np.ndarray, modulus: float | np.ndarray) -> dict[str, np.ndarray]:
    """Return logP, mW and OH from Cepheids' rows of the matrices, restoring the subtracted slope and modulus."""
    return {
        "logP": design[:, _PERIOD_COLUMN] + 1,
        "mW": y + _SUBTRACTED_SLOPE * design[:, _PERIOD_COLUMN] + modulus,
        "OH": design[:, _METALLICITY_COLUMN],
    }


def anchor_stars() -> Catalogue:
    """Return the catalogue of the LMC's HST Cepheids and the Cepheids of NGC 4258."""
    paths = downloads.locate(["y", "L", "errors"])
    y, design = ladder()
    if full := ladder_covariance():
        errors = np.sqrt(np.abs(np.diag(full[0])))
        note = f"The anchors use {full[1]}."
        blocks = {
            name: full[0][rows, rows] / np.outer(errors[rows], errors[rows]) for name, (rows, _) in ANCHORS.items()
        }
        correlations: dict[str, float | np.ndarray] = {name: (b + b.T) / 2 for name, b in blocks.items()}
        paths["C"] = downloads.data_folder() / downloads.FILES["C"].name
    else:
        errors = published_cepheids()["mW_err"]
        correlations = {"N4258": CROWDING_CORRELATION}
        note = (
            "The anchors use an approximate covariance: published errors, no correlation in the LMC and "
            f"{CROWDING_CORRELATION} between all pairs in NGC 4258. `cepheid-sbi data fetch` gets the full one."
        )
    populations = {
        name: stars_in(y[rows], design[rows], modulus) | {"mW_err": errors[rows]}
        for name, (rows, modulus) in ANCHORS.items()
    }
    return replace(
        catalogue_of(populations),
        correlations=correlations,
        notes=(note,),
        sources=ANCHOR_SOURCES,
        hashes=hashes_of(paths),
    )
