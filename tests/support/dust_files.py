"""Small dust maps in the real formats."""

import h5py
import healpy
import numpy as np

BAYESTAR_PER_KPC, MARSHALL_PER_KPC, MARSHALL_REACH = 0.3, 0.08, 6.0
MISSING_PIXELS = (7, 8)  # nside = 1: the plane around l = 270°, and part of the south


def write_dust_files(folder):
    moduli = np.linspace(4, 19, 121)
    pixels = [pixel for pixel in range(healpy.nside2npix(1)) if pixel not in MISSING_PIXELS]
    fields = [
        ("nside", "u4"),
        ("healpix_index", "u8"),
        ("converged", "u1"),
        ("DM_reliable_min", "f4"),
        ("DM_reliable_max", "f4"),
    ]
    best = np.tile(BAYESTAR_PER_KPC * 10 ** (moduli / 5 - 2), (len(pixels), 1)).astype("f4")
    with h5py.File(folder / "bayestar.h5", "w") as file:
        file["pixel_info"] = np.array([(1, pixel, 1, 4, 19) for pixel in pixels], fields)
        file["pixel_info"].attrs["DM_bin_edges"] = moduli
        file["samples"] = best[:, None] * np.array([0.5, 2.0], "f4")[:, None]
        file["best_fit"] = best
    distance = np.broadcast_to(np.array([2.0, MARSHALL_REACH, np.nan], "f4"), (801, 81, 3))
    l, b = np.meshgrid(np.linspace(-100, 100, 801), np.linspace(-10, 10, 81), indexing="ij")
    arrays = {
        "l": l,
        "b": b,
        "A": MARSHALL_PER_KPC * distance,
        "sigma_A": 0 * distance,
        "dist": distance,
        "sigma_dist": 0 * distance,
    }
    with h5py.File(folder / "marshall.h5", "w") as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, compression="gzip")
    return {"bayestar_file": str(folder / "bayestar.h5"), "marshall_file": str(folder / "marshall.h5")}
