import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from simulator.galaxy import dust, dust_maps
from simulator.model.sections import Dust
from simulator.support.errors import InputError
from tests.support.dust_files import BAYESTAR_PER_KPC, MARSHALL_PER_KPC, MARSHALL_REACH, write_dust_files

pytestmark = pytest.mark.xdist_group("dust")
NORTH, MARSHALL_ONLY, UNCOVERED = (120, 0.1), (280, 0.1), (250, 0.1)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_dust_files(tmp_path_factory.mktemp("maps")) | {"map": "bayestar-marshall"}


def test_the_maps_are_read_in_h_band_near_and_far(files):
    grid, distance = dust.load_dust(Dust(**files)), np.array([0.5, 3.0, 12.0])
    np.testing.assert_allclose(grid.extinction(*NORTH, distance), 0.469 * BAYESTAR_PER_KPC * distance, rtol=2e-3)
    expected = 1.55 * MARSHALL_PER_KPC * np.minimum(distance, MARSHALL_REACH)
    np.testing.assert_allclose(grid.extinction(*MARSHALL_ONLY, distance), expected, rtol=2e-3)


def test_uncovered_sky_follows_its_policy_is_counted_and_needs_no_second_query(files, monkeypatch):
    dust.load_dust(Dust(**files))
    monkeypatch.setattr(dust_maps, "query", None)
    smooth = dust.load_dust(Dust(map="smooth-disc")).extinction(*UNCOVERED, 2.0)
    for policy, expected in {"smooth-disc": smooth, "clear": 0, "opaque": 99}.items():
        assert dust.load_dust(Dust(**files, uncovered=policy)).extinction(*UNCOVERED, 2.0) == pytest.approx(expected)
    note = dust.describe_dust(Dust(**files), *np.transpose([NORTH, UNCOVERED]))
    assert "1 of the stars" in note and 0.1 < dust.load_dust(Dust(**files)).uncovered_share < 2 / 12


def test_missing_maps_say_how_to_fetch_them(tmp_path):
    with pytest.raises(InputError, match=r"(?s)bayestar\.fetch\(\).*10\.7910/DVN/2EJ9TX and save it as .*none\.h5"):
        dust.load_dust(Dust(map="bayestar-marshall", bayestar_file=str(tmp_path / "none.h5")))


def test_without_dustmaps_a_real_map_is_refused_and_the_smooth_one_works(monkeypatch):
    monkeypatch.setattr(dust_maps, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"Windows.*smooth-disc"):
        dust.load_dust(Dust(map="bayestar-marshall"))
    assert dust.load_dust(Dust(map="smooth-disc")).extinction(*NORTH, 1.0) > 0


def test_threads_load_the_maps_once_without_their_samples_and_leave_the_process_alone(tmp_path, monkeypatch):
    from dustmaps import bayestar

    loads, original, stdout = [], bayestar.BayestarQuery, sys.stdout
    monkeypatch.setattr(
        bayestar, "BayestarQuery", lambda **given: loads.append((given, sys.stdout)) or original(**given)
    )
    maps = Dust(map="bayestar-marshall", **write_dust_files(tmp_path))
    with ThreadPoolExecutor(4) as pool:
        assert len(set(map(id, pool.map(dust.load_dust, [maps] * 4)))) == 1
    assert [(given["max_samples"], stream) for given, stream in loads] == [(0, stdout)]


def test_the_smooth_disc_is_the_fit_to_skowron_2019(samples):
    from scipy.optimize import least_squares

    l, b, parsecs, A_Ks = np.loadtxt(samples / "skowron2019_table1.dat", usecols=(2, 3, 4, 25)).T
    l, b, distance, A_H = (
        x[(parsecs > 0) & (parsecs < 8500) & (A_Ks > 0)] for x in (l, b, parsecs / 1000, 1.55 * A_Ks)
    )
    path, cos_b = distance * (np.arange(200)[:, None] + 0.5) / 200, np.cos(np.radians(b))
    radius = np.abs(path * cos_b * np.exp(1j * np.radians(l)) - 8.122)

    def column(opacity, length, height):
        return (
            opacity
            * distance
            * np.exp((8.122 - radius) / length - np.abs(path * np.sin(np.radians(b))) / height).mean(axis=0)
        )

    fitted = least_squares(lambda constants: np.log(column(*constants) / A_H), [0.1, 3, 0.1]).x
    np.testing.assert_allclose(
        [dust.SMOOTH_OPACITY, dust.SMOOTH_DISC.scale_length, dust.SMOOTH_DISC.scale_height], fitted, rtol=0.005
    )
    tabulated = dust.load_dust(Dust(map="smooth-disc")).extinction(l, b, distance)
    assert np.std(tabulated - A_H) == pytest.approx(dust.SMOOTH_SCATTER, abs=0.01)
