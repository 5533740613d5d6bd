"""Any bytes give a catalogue or an InputError. CEPHEID_SBI_FUZZ sets the trials for each format, for a longer run."""

import gzip
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import cepheid_sbi as cs
from tests.support.written_tables import KINDS, damaged, written

SPELLINGS = {
    "name": "Name Star Cepheid source_id",
    "l": "l GLON",
    "b": "b GLAT",
    "period": "P Per Period pf",
    "mW": "mW m_W Wmag",
    "mW_err": "e_mW mW_err sig_mW",
    "FeH": "FeH feh metallicity",
    "parallax": "Plx parallax varpi",
    "parallax_err": "e_Plx parallax_error sigma_varpi",
}
RANGES = {"l": (0, 359), "b": (-30, 30), "period": (1, 90), "mW": (1, 20), "mW_err": (0.01, 0.5), "FeH": (-1, 0.6)}
RANGES |= {"parallax": (-0.1, 4), "parallax_err": (0.01, 0.2)}


def stars(rng, count=5):
    columns = {key: rng.uniform(*limits, count).round(3) for key, limits in RANGES.items()}
    return Table({"name": [f"V{100 + row} Cyg" for row in range(count)], **columns})


@given(
    st.sampled_from(KINDS),
    st.tuples(*(st.sampled_from(names.split()) for names in SPELLINGS.values())),
    st.permutations(range(len(SPELLINGS))),
    st.integers(0, 2**32),
)
def test_the_same_stars_in_every_format_and_spelling_give_the_same_catalogue(
    tmp_path_factory, kind, names, order, seed
):
    table, path = stars(np.random.default_rng(seed)), tmp_path_factory.mktemp("formats") / "stars"
    path.write_bytes(written(Table([table.columns[i] for i in order], names=[names[i] for i in order]), kind))
    found, expected = cs.read_catalogue(path), cs.read_catalogue(table)
    assert list(found.columns) == list(expected.columns) and not [n for n in found.notes if "light curve" not in n]
    assert all(np.array_equal(found[key], expected[key]) for key in expected.columns)


@pytest.mark.parametrize("kind", KINDS)
def test_damage_gives_a_catalogue_or_a_clear_error(kind, tmp_path):
    rng, refused = np.random.default_rng(KINDS.index(kind)), 0
    whole, trials = written(stars(rng), kind), int(os.environ.get("CEPHEID_SBI_FUZZ", 60))
    for _ in range(trials):
        (tmp_path / "stars").write_bytes(damaged(whole, rng))
        try:
            assert len(cs.read_catalogue(tmp_path / "stars"))
        except cs.InputError:
            refused += 1
    assert refused  # or the damage never reached a parser


@pytest.mark.parametrize("line", [b"\0", b"1,2\n", b" "])
def test_a_compressed_file_cannot_take_more_than_a_hundred_times_its_size(line, tmp_path):
    path = Path(tmp_path, "bomb.gz")
    path.write_bytes(gzip.compress(line * (2**22 // len(line))) * 100)
    tracemalloc.start()
    with pytest.raises(cs.InputError, match="expands to more than"):
        cs.read_catalogue(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * path.stat().st_size + 2**24
