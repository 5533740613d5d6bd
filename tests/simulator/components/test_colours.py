"""The colours' likelihood and extinction, against dense linear algebra and an independent integral."""

import numpy as np
import pytest
from dust_extinction.parameter_averages import G23
from scipy.stats import multivariate_normal
from speclite.filters import load_filter

import cepheid_sbi as cs
from cepheid_sbi.reading import for_model
from simulator.components.bands import stars_with_colours
from simulator.model.passbands import Passband, extinction_in
from tests.support import many_bands

WIDE = 30.0  # mag; the standard deviation that stands for the grey shift's flat prior


@pytest.mark.parametrize("band", ["G", "V", "K"])
def test_the_extinction_is_the_laws_integral_over_the_passband(band):
    from astropy import units

    passband = load_filter(many_bands.BANDS[band].filter)
    wavelength = np.linspace(*passband.wavelength[[0, -1]], 3000)
    photons = passband(wavelength) / wavelength**4 / np.expm1(1.4388e8 / (5300 * wavelength))
    law = extinction_in(Passband().of_band(band), 5300.0)
    for R_V, reddening in ((3.1, 0.5), (3.1, 1.5), (2.6, 1.0)):
        dimming = 10 ** (-0.4 * reddening * R_V * G23(Rv=R_V)(wavelength * units.AA))
        expected = -2.5 * np.log10(photons @ dimming / photons.sum())
        ratio = law.ratio + law.per_R_V * (R_V - 3.1)
        curved = law.curvature * reddening**2 / (1 + law.saturation * reddening)
        assert ratio * reddening + curved == pytest.approx(expected, abs=0.002 if R_V == 3.1 else 0.03)
    assert band != "G" or law.curvature < -0.1


def test_integrating_out_a_stars_unknowns_gives_the_dense_gaussian_mixture():
    table = many_bands.milky_way(40, np.random.default_rng(0), bands=("V", "I", "J", "K"))
    stars = cs.read_catalogue(table, bands="V,I,J,K")
    model = cs.load_model(cs.propose_model(stars))
    ((_, photometry, columns),) = stars_with_colours(model, for_model(stars, model))
    values = model.values({"R_V_scatter": 0.0, "strip_grey": 0.7, "colour_outlier_share": 0.2})
    given = photometry.given_colours(values, columns)
    colours = photometry.colours
    factors, metallicity = colours.factors(values), photometry.metallicity(values, columns)
    grey, strip, dust = (np.ravel(loading) for loading in (colours.is_band, factors.strip, factors.dust))
    errors = np.array([columns[key] for key in model.bands.error_columns])
    assert np.isnan(errors).any()
    for star in range(len(stars)):
        known = ~np.isnan(errors[:, star])
        metals = (np.ravel(factors.metallicity) + grey * metallicity.per_dex) * metallicity.variance[star] ** 0.5
        shared = sum(np.outer(one, one) for one in (WIDE * grey, strip, dust, metals))
        residual = given.residual[known, star]
        densities, excesses = [], []
        for share, extra in ((0.8, 0.0), (0.2, values["colour_outlier_scatter"] ** 2)):
            covariance = (shared + np.diag(errors[:, star] ** 2 + np.ravel(factors.floor) + extra))[known][:, known]
            densities.append(share * multivariate_normal(cov=covariance).pdf(residual) * WIDE * (2 * np.pi) ** 0.5)
            excesses.append(-(WIDE**2) * grey[known] @ np.linalg.solve(covariance, residual))
        assert given.log_density[star] == pytest.approx(np.log(sum(densities)), abs=1e-3)
        assert given.outlier_probability[star] == pytest.approx(densities[1] / sum(densities), abs=1e-3)
        assert given.offset.mean[star] == pytest.approx(np.average(excesses, weights=densities), abs=1e-4)
