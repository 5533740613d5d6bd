"""A table that a release read rightly is still read."""

import io
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils import minversion

import cepheid_sbi as cs
from cepheid_sbi.reading.tables import libraries
from tests.support.real_tables import OPTIONS, PARTS, tables_under

# `cli` is for its empty folder. astropy warns of what a format cannot hold, in classes that xdist cannot pass on.
pytestmark = [
    pytest.mark.usefixtures("cli"),
    pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning"),
]
FEWER_THAN_SIX = {
    "fits_ascii_tnull_nan.fits": 4,
    "sentinel_colour.csv": 4,
    "sentinel_mag.csv": 3,
    "sentinel_plx.csv": 4,
}
FEWER_THAN_SIX |= dict.fromkeys(("ipac.tbl", "ogle_header_99.dat", "ogle_no_header.dat"), 5)
SAMPLES = {
    "cluster_cepheids.csv": {"MW": 17},
    "ogle3_clouds.csv": {"LMC": 3034, "SMC": 4235},
    "riess2019_lmc_mrt.txt": {"LMC": 70},
    "ripepi2022.fit": {"MW": 499},
    "skowron2019_table1.dat": {"MW": 2041},
    "trentin2024_table1.fits": {"MW": 910},
}


def test_every_small_case_and_real_sample_is_read(cases, samples):
    small = tables_under(cases / "mended")
    assert len(small) >= 33
    for path in small:
        stars = cs.read_catalogue(path, **OPTIONS.get(path.name, {}))
        assert len(stars) == FEWER_THAN_SIX.get(path.name, 6), path.name
        assert stars["logP"][0] == pytest.approx(np.log10(5.12), abs=1e-3), path.name
        assert np.nan_to_num(stars["parallax"][0], nan=0.512) == pytest.approx(0.512), path.name
    for path in tables_under(samples):
        if path.name in PARTS:
            with pytest.raises(cs.InputError, match=r"has no (logP|header)"):
                cs.read_catalogue(path)
        else:
            assert cs.read_catalogue(path, **OPTIONS.get(path.name, {})).counts == SAMPLES[path.name]


def described(format=None):
    """With all that astropy can store of a table, as astroquery returns one."""
    table = Table(meta={"name": "I/355/gaiadr3", "comments": ["A query"], "nested": {"rows": [1, 2]}})
    table["name"] = ["A Aql", "B Car", "C Cyg"]
    table["period"] = [4.0, 10.0, 25.0] * units.d
    table["mW"] = [6.5, 5.7, 5.1] * units.mag
    table["mW_err"] = [0.02, 0.03, 0.04] * units.mag
    table["parallax"] = [610.0, 520.0, 430.0] * units.uas
    table["parallax_error"] = [11.0, 12.0, 13.0] * units.uas
    dex = None if format == "votable" and not minversion("astropy", "7.1") else "dex"  # which 7.0 cannot write there
    table["FeH"] = MaskedColumn([0.1, 9.0, -0.2], mask=[False, True, False], unit=dex)
    table["flags"] = MaskedColumn([1, 2, 3], mask=[True, False, False])
    for column in table.itercols():
        column.description, column.meta = f"The {column.name}, at length " * 5, {"ucd": "meta.code"}
    table["parallax"].format = ".2f"
    return table


def assert_right(stars):
    assert stars["name"].tolist() == ["A Aql", "B Car", "C Cyg"]
    found = [10 ** stars["logP"], *(stars[key] for key in ("mW", "mW_err", "parallax", "parallax_err", "OH"))]
    expected = [[4, 10, 25], [6.5, 5.7, 5.1], [0.02, 0.03, 0.04], [0.61, 0.52, 0.43], [0.011, 0.012, 0.013]]
    np.testing.assert_allclose(found, [*expected, [0.16, np.nan, -0.14]])


@pytest.mark.parametrize("kind", [Table, QTable])
@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("fits", {}),
        ("fits", {"serialize_method": "data_mask"}),
        ("ascii.ecsv", {}),
        ("ascii.ecsv", {"serialize_method": "data_mask"}),
        ("votable", {}),
        ("votable", {"tabledata_format": "binary2"}),
        ("parquet", {}),
        ("hdf5", {"path": "stars", "serialize_meta": True}),
    ],
)
def test_what_astropy_writes_with_full_metadata(kind, format, options):
    kind(described(format)).write("stars", format=format, **options)
    assert_right(cs.read_catalogue("stars"))


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv"])
def test_positions_and_times_as_astropys_objects(format):
    table = described()
    table["place"] = SkyCoord(l=[30, 200, 310], b=[1, -2, 3], unit="deg", frame="galactic").icrs
    table["epoch"] = Time([2016.0] * 3, format="jyear")
    table.write("stars", format=format)
    assert_right(stars := cs.read_catalogue("stars"))
    np.testing.assert_allclose([stars["l"], stars["b"]], [[30, 200, 310], [1, -2, 3]])


@pytest.mark.parametrize("method", ["to_csv", "to_parquet", "to_excel"])
def test_what_pandas_writes_with_its_index(method):
    frame = described().to_pandas().rename(columns={"parallax": "plx (uas)", "parallax_error": "e_plx (uas)"})
    frame.attrs["origin"] = "a query"
    for indexed in (frame, frame.set_index("name")):
        getattr(indexed, method)("stars.xlsx")
        assert_right(cs.read_catalogue("stars.xlsx"))


def test_what_topcat_writes():
    """FITS-plus has a VOTable in its first extension, and each column has a comment and a UCD."""
    described("votable").write(xml := io.BytesIO(), format="votable")
    first = fits.PrimaryHDU(np.frombuffer(xml.getvalue(), np.uint8))
    first.header["VOTMETA"] = True
    table = described()
    table.meta.clear()
    second = fits.table_to_hdu(table)
    for number, name in enumerate(table.colnames, 1):
        second.header.update({f"TCOMM{number}": f"The {name}", f"TUCD{number}": "meta.code"})
    second.header.update({"STILVERS": "4.3", "STILCLAS": "uk.ac.starlink.votable.UnifiedFitsTableWriter"})
    fits.HDUList([first, second]).writeto("plus.fits")
    assert_right(cs.read_catalogue("plus.fits"))
    rows = [
        '"A Aql" 4. 6.5 0.02 0.61 0.011 0.1',
        '"B Car" 10. 5.7 0.03 0.52 0.012 ""',
        '"C Cyg" 25. 5.1 0.04 0.43 0.013 -0.2',
    ]
    Path("ascii").write_text("# name period mW mW_err parallax parallax_error FeH\n  " + "\n  ".join(rows))
    assert_right(cs.read_catalogue("ascii"))


def test_described_columns_whose_names_repeat():
    table = described()
    table["flagz"] = table["flags"]
    table.write("stars.fits")
    Path("stars.fits").write_bytes(Path("stars.fits").read_bytes().replace(b"'flagz", b"'flags"))
    assert_right(cs.read_catalogue("stars.fits"))


def test_the_gaia_archives_null_in_ecsv():
    described().write("stars.ecsv")
    Path("stars.ecsv").write_text(Path("stars.ecsv").read_text().replace(' ""', " null"))
    assert_right(cs.read_catalogue("stars.ecsv"))


def test_a_fault_of_ours_is_not_blamed_on_the_file(monkeypatch):
    described("votable").write("stars.vot", format="votable")
    monkeypatch.setattr(libraries, "_cells", None)
    with pytest.raises(cs.InputError, match="the fault is ours") as raised:
        cs.read_catalogue("stars.vot")
    assert "damaged" not in str(raised.value)
