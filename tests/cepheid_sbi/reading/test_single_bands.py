"""Whether two tables of one band each have the same magnitude."""

import pytest
from astropy.table import Table

import cepheid_sbi as cs


def stacked(*bands):
    parts = []
    for number, band in enumerate(bands):
        names = [f"{letter}{number}" for letter in "ABC"]
        table = Table(
            {"name": names, "period": [period + number for period in (4.0, 9.5, 20.0)], band: [14.1, 13.0, 12.2]}
        )
        parts.append((table, {"band": band, "columns": {"mW_err": 0.02}, "population": f"N910{number}"}))
    return cs.join_catalogues(parts)


@pytest.mark.parametrize(
    "bands", ["Kmag Kmag", "K Ksmag", "k_m Ks", "F160W Hmag", "Ymag Y", "[3.6] m36", "f150w F150Wmag", "NB2090 NB2090"]
)
def test_one_band_is_the_same_however_it_is_spelt(bands):
    assert not stacked(*bands.split()).warnings
    for unclear in ("mag mag", "mag0 mag0", f"{bands.split()[0]} NB118", "F150W H", "W1 IRAC1"):
        assert "It is not known whether" in stacked(*unclear.split()).warnings[0]


@pytest.mark.parametrize("bands", ["Ymag Jmag", "k_m h_m", "[3.6] [4.5]", "F200W F160W", "W3 Ks"])
def test_bands_that_are_far_apart_are_refused(bands):
    with pytest.raises(cs.InputError, match="One relation cannot describe both"):
        stacked(*bands.split())
