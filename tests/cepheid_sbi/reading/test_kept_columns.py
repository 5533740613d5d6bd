"""A catalogue keeps what it was made from."""

from pathlib import Path

import numpy as np
import pytest

import cepheid_sbi as cs

TABLE = """Name,Per,Gmag,BPmag,RPmag,Plx,e_Plx,E(B-V),e_E(B-V),ruwe,Class of spectrum,Galaxy,flag,source_id
A,4.5,9.0,9.6,8.2,0.61,0.011,0.31,0.03,1.1,high,MW,0,5932173855446728064
B,9.25,8.0,8.9,7.1,0.52,0.012,---,0,2.3,low,MW,1,5932173855446728065
C,15.0,7.5,8.5,6.5,0.43,0.013,0.72,0.05,0.9,,MW,2,5932173855446728066
"""
OPTIONS = ["--wesenheit", "Gmag,1.9,BPmag,RPmag", "--column", "mW_err=0.02"]


@pytest.fixture
def saved(cli):
    Path("stars.csv").write_text(TABLE)
    keep = "Class of spectrum,flag,source_id,Per,Plx"
    assert cli("data", "show", "stars.csv", *OPTIONS, "--keep", keep, "--out", "first.ecsv")[0] == 0
    assert cli("data", "show", "first.ecsv", "--out", "stars.ecsv")[0] == 0
    return "stars.ecsv"


def test_they_survive_being_saved_twice(saved):
    stars = cs.read_catalogue(saved)
    numbers = {"Gmag": [9, 8, 7.5], "colour": [1.4, 1.8, 2], "EBV": [0.31, np.nan, 0.72], "RUWE": [1.1, 2.3, 0.9]}
    for key, expected in (numbers | {"EBV_err": [0.03, np.nan, 0.05], "flag": [0, 1, 2]}).items():
        np.testing.assert_allclose(stars[key], expected)
    assert stars["Class of spectrum"].tolist() == ["high", "low", ""] and stars["source_id"][2].endswith("728066")


@pytest.mark.parametrize(
    ("condition", "names"),
    [("RUWE<1.4", "AC"), ("E(B-V)<0.5", "A"), ("Class of spectrum=low", "B"), ("Gmag<8.5", "BC"), ("period>10", "C")],
)
def test_where_works_on_them_later(saved, condition, names):
    assert "".join(cs.read_catalogue(saved, where=condition)["name"]) == names


def test_a_table_is_not_refused_for_a_column_that_nobody_asked_for(cli):
    Path("stars.csv").write_text(TABLE.replace("2.3", "bad").replace("flag", "EBV"))
    status, printed = cli("data", "show", "stars.csv", *OPTIONS)
    assert status == 0 and "EBV was not kept" in printed and "RUWE was not kept" in printed
    assert "Did you mean" in cli("data", "show", "stars.csv", *OPTIONS, "--keep", "sourceid")[1]
