"""Tables stacked, and matched."""

from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs

PERIODS = "Star,P\nAA Gem,11.3\nV0340 Nor,11.28\nU Sgr,6.745\nT Vul,4.4\n"
PHOTOMETRY = (
    "u-sgr 3.64 0.02 1.55 0.01\nV340_Nor 5.29 0.02 0.51 0.01\nAA_Gem 6.9 0.03 0.31 0.02\nS_Nor 3.9 0.02 1.07 0.01\n"
)
FAR = "ID,Per,W,e_W\n1,10.0,12.6,0.02\n2,20.0,11.6,0.02\n3,5.0,13.6,0.02\n"


def test_each_file_is_read_with_its_own_options_and_what_did_not_match_is_named(cli):
    Path("periods.csv").write_text(PERIODS)
    Path("more.txt").write_text(PHOTOMETRY)
    names = ["--names", "name,mh,e_mh,plx,e_plx", "--column", "mW=mh"]
    status, printed = cli("data", "join", "periods.csv", "more.txt", *names, "--on", "name", "--out", "near.ecsv")
    assert status == 0 and "periods.csv did not match: T Vul" in printed and "more.txt did not match: S_Nor" in printed
    near = cs.read_catalogue("near.ecsv")
    assert list(near["name"]) == ["AA Gem", "V0340 Nor", "U Sgr"] and list(near["mW"]) == [6.9, 5.29, 3.64]
    Path("far.csv").write_text(FAR)
    both = ["near.ecsv", "far.csv", "--population", "LMC", "far.csv", "--population=SMC", "--where", "Per<15"]
    status, printed = cli("data", "join", *both, "--out", "all.ecsv")
    assert status == 0 and cs.read_catalogue("all.ecsv").counts == {"MW": 3, "LMC": 3, "SMC": 2}
    assert "It is not known whether" in printed
    assert "would replace" in cli("data", "join", *both, "--out", "near.ecsv", "--overwrite")[1]


def test_long_identifiers_match_exactly(tmp_path):
    first, second = 5461994297841116160, 5461994297841116161
    (tmp_path / "a.csv").write_text(f"source_id,P\n{first},10\n{second},20\n")
    (tmp_path / "b.csv").write_text(f"SOURCE_ID,mW,mW_err\n{second},11.6,0.02\n{first},12.6,0.02\n")
    assert list(cs.join_catalogues([tmp_path / "a.csv", tmp_path / "b.csv"], on="source_id")["mW"]) == [12.6, 11.6]


def test_a_star_in_two_tables_counts_once_and_other_bands_are_refused(tmp_path):
    (tmp_path / "far.csv").write_text(FAR)
    (tmp_path / "more.csv").write_text(FAR.replace("3,5.0", "4,6.0"))
    joined = cs.join_catalogues([tmp_path / "far.csv", tmp_path / "more.csv"])
    assert list(joined["name"]) == ["1", "2", "3", "4"] and "2 of the stars of more.csv" in " ".join(joined.warnings)
    with pytest.raises(cs.InputError, match="One relation cannot describe both"):
        cs.join_catalogues([(tmp_path / "far.csv", {"magnitude": "G"}), (tmp_path / "more.csv", {"magnitude": "H"})])
    (tmp_path / "twice.csv").write_text("ID,FeH\n1,0.1\n1,0.2\n")
    with pytest.raises(cs.InputError, match="line 3: 1 is there twice"):
        cs.join_catalogues([tmp_path / "far.csv", tmp_path / "twice.csv"], on="name")


def test_a_catalogue_of_ours_takes_a_column_from_another_table(tmp_path):
    (tmp_path / "far.csv").write_text(FAR)
    (tmp_path / "iron.csv").write_text("ID,FeH\n2,-0.4\n1,-0.3\n")
    ours = cs.read_catalogue(tmp_path / "far.csv", magnitude="I,1.55,V,I")
    joined = cs.join_catalogues([ours, tmp_path / "iron.csv"], on="name")
    np.testing.assert_allclose(joined["OH"], [-0.24, -0.34])
    assert joined.magnitude == ours.magnitude
