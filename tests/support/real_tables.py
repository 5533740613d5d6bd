"""How to read each file of the folders cases/ and samples/, which lie beside the real sample's."""

_W = {"wesenheit": "I,1.55,V,I"}
_E = {"columns": {"mW_err": 0.02}}
OPTIONS = {
    "shared_band.csv": _W,
    "sentinel_colour.csv": _E | {"wesenheit": "H,0.386,V,I"},
    "ogle_header_99.dat": _W | _E,
    "ogle_no_header.dat": _W | _E | {"names": "name,I,V,P,e_P"},
    "fits_two_tables.fits": {"table": 1},
    "vot_two_tables.vot": {"table": 1},
    "gaia_archive.csv": {"wesenheit": "int_average_g,1.9,int_average_bp,int_average_rp"},
    "ra_hours.csv": {"units": {"ra": "h"}},
    "twin_releases.csv": {"columns": {"parallax": "parallax#2"}, "gaia_zero_point": True},
    "where_cut.csv": {"where": "parallax_over_error>3"},
    "names_rest_shift.txt": _W | {"names": "name,Type,period,V,I,...", "columns": {"mW_err": 0.03}},
    "aligned_blank_flag.txt": {"names": "name,Type,flag,period,mW,mW_err"},
    "cluster_cepheids.csv": {"columns": {"mW": "mh"}},
    "ripepi2022.fit": {"wesenheit": "Gmag,1.90,GBP-GRP", "columns": {"parallax": "plxcorr", "mW_err": 0.02}},
    "trentin2024_table1.fits": {
        "wesenheit": "Gmag,1.90,BPmag,RPmag",
        "columns": {"parallax": "plx", "parallax_correction": "plxcorr", "mW_err": 0.02},
    },
    "ogle3_clouds.csv": {"columns": {"logP": "logP1", "mW_err": 0.02}},
    "skowron2019_table1.dat": {"columns": {"mW": "W1", "mW_err": "dW1", "name": "CEPHEID_ID"}},
}
# Each has only some of a catalogue's columns, or no header.
PARTS = ("milky_way_rrl.csv", "monson2017_periods.txt", "neeley2019_magnitudes.txt", "neeley2019_parallaxes.txt")
_NOT_TABLES = ("README.md", "ReadMe.txt", "cov6.npy")


def tables_under(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file() and path.name not in _NOT_TABLES)
