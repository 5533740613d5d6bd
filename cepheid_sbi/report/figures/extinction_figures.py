"""The fitted extinction law, beside published ones."""

import numpy as np
from astropy import units
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from cepheid_sbi.report.figures import style
from cepheid_sbi.report.labels import plot_text
from simulator.components.bands import band_relations
from simulator.components.colours import Colours
from simulator.model.description import Model
from simulator.model.passbands import USUAL_R_V, WAVELENGTH_RANGE, effective_wavelength
from simulator.physics import Values


def extinction_law(model: Model, draws: Values) -> Figure:
    """Plot each band's A / E(B−V), and its ratio to the law of Gordon et al. (2023) in the same passband."""
    from dust_extinction.parameter_averages import CCM89, F99, G23

    assert model.bands
    passbands = model.bands.passbands
    wavelengths = np.array([effective_wavelength(passband) for passband in passbands.values()])
    fitted = band_relations(model, model.values(draws))
    mean, sd = (np.array([moment(fitted[f"R[{band}]"]) for band in passbands]) for moment in (np.mean, np.std))
    usual = np.ravel(Colours(model.bands, model.candle).extinction.ratio)[:-1]
    figure, ((upper,), (lower,)) = style.panels(2, 1, style.COLUMN * 1.3, 4.2, sharex=True, height_ratios=(2, 1))
    bluest, reddest = np.clip([0.8 * wavelengths.min(), 1.2 * wavelengths.max()], *WAVELENGTH_RANGE)
    grid = np.geomspace(bluest, reddest, 200)
    laws = {"Gordon et al. (2023)": G23, "Fitzpatrick (1999)": F99, "Cardelli et al. (1989)": CCM89}
    for number, (label, law) in enumerate(laws.items()):
        covered = grid[(law.x_range[0] < 1 / grid) & (1 / grid < law.x_range[1])]
        curve, reference = (USUAL_R_V * one(Rv=USUAL_R_V)(covered * units.micron) for one in (law, G23))
        upper.plot(covered, curve, label=label, **style.line(number))
        lower.plot(covered, curve / reference, **style.line(number))
    upper.errorbar(wavelengths, mean, sd, fmt="o", color="black", markersize=3, label="This fit")
    lower.errorbar(wavelengths, mean / usual, sd / usual, fmt="o", color="black", markersize=3)
    for rank, row in enumerate(np.argsort(wavelengths)):  # neighbours take opposite sides, so that they do not overlap
        offset = (4, 4) if rank % 2 else (-12, -10)
        name = plot_text(list(passbands)[row])
        upper.annotate(name, (wavelengths[row], mean[row]), offset, textcoords="offset points", fontsize=7)
    upper.set(xscale="log", yscale="log", ylabel="$A$ / $E(B-V)$")
    lower.set(xlabel="Wavelength [µm]", ylabel="Ratio to Gordon et al.")
    for axis in (lower.xaxis, upper.yaxis):
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    upper.legend()
    return figure
