"""Simulates one mock catalogue."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cepheid_sbi.reading import DataLike, for_model
from simulator.catalogue import Catalogue
from simulator.design import Design, StarCounts, make_design
from simulator.forecast import ErrorScales
from simulator.galaxy.dust import describe_dust
from simulator.generation import mocks
from simulator.generation.conditional import fit_population_parameters
from simulator.generation.unaffected_errors import notes_on_errors, with_unaffected_errors
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.support.tasks import stream


def design_like(
    model: Model, data: DataLike | None, stars: StarCounts | None, error_scale: tuple[float, float] = (1.0, 1.0)
) -> Design:
    """Return the survey design (star counts and errors) of `data`, or the model's stated design if `data` is None."""
    return make_design(model, None if data is None else for_model(data, model), stars, error_scale)


def simulate(
    model: ModelLike = "baseline",
    *,
    stars: Mapping[str, int] | None = None,
    truth: Mapping[str, float] | None = None,
    like: DataLike | None = None,
    parallax_scale: float = 1.0,
    sky_scale: float = 1.0,
    seed: int = 0,
) -> Catalogue:
    """Make one mock catalogue.

    Parameters
    ----------
    model : Model, str, path or dict, default "baseline"
        A model in any form that `load_model` accepts.
    stars : dict, optional
        The number of selected stars by population, in place of the model's.
    truth : dict, optional
        True values by name, in the units of results. The others take their prior's `truth`, or else its median.
        A bare name such as "sigma_int" applies to every campaign.
    like : Catalogue, str, path, Table or DataFrame, optional
        A catalogue whose star counts and errors the mock copies. Under the conditional likelihood the mock keeps its
        Milky Way stars, and draws only their parallaxes again.
    parallax_scale, sky_scale : float, default 1
        Factors on the parallax errors and on their pattern on the sky, for a forecast.
    seed : int, default 0
        The same seed gives the same answer.

    Returns
    -------
    Catalogue
        The mock, with the true parameter values in its attribute `truth`.

    Raises
    ------
    InputError
        If a name is unknown, or almost no star passes the cuts.

    Examples
    --------
    >>> mock = cs.simulate("mw", stars={"C22": 100}, truth={"M_W": -6.0})
    >>> mock.counts, mock.truth["M_W"]
    ({'C22': 100, 'C27': 22}, -6.0)
    """
    scales = ErrorScales(parallax_scale, sky_scale)
    model = scales.model(load_model(model))
    rng = stream(seed, "mock")
    template = None if like is None else for_model(like, model)
    design = make_design(model, template, stars)
    error_notes = notes_on_errors(model, design)
    design = scales.design(with_unaffected_errors(model, design))
    values = mocks.at_truth(model, fit_population_parameters(model, design) | dict(truth or {}), 1, rng)
    simulated = mocks.simulate(model, design, values, rng, count=1, covariates=bool(model.bands))
    if not simulated.filled[0]:
        counts = ", ".join(f"{stars['valid'].sum()} in {name}" for name, stars in simulated.stars.items())
        raise InputError(
            f"At this truth almost no star passes the cuts (found {counts}). Change {option('truth')} or the cuts."
        )
    catalogue = simulated.catalogue(0)
    notes = [f"A mock catalogue, made with seed {seed}.", *scales.notes, *error_notes]
    if model.sky_errors and sky_scale != 1:
        notes.append(f"To fit it, set scale = {model.sky_errors.scale:g} under [sky_errors].")
    if template is not None and model.likelihood == "conditional":
        catalogue = _with_template_labels(catalogue, template, model)
        redrawn = "parallaxes, metallicities and colours" if model.bands else "parallaxes"
        notes.append(f"It keeps a catalogue's Milky Way stars, with their {redrawn} drawn again.")
    notes += [describe_dust(model.dust, catalogue["l"], catalogue["b"])] if model.dust else []
    if template is not None:
        notes += [f"Of the catalogue that it copies: {warning}" for warning in template.warnings]
        catalogue = replace(catalogue, band=template.band, magnitude=template.magnitude)
    return replace(catalogue, notes=tuple(notes))


def _with_template_labels(mock: Catalogue, template: Catalogue, model: Model) -> Catalogue:
    """Return the mock in the template's row order, with the template's non-float columns, such as names and modes."""
    in_ladder = np.flatnonzero(~np.isin(template["population"], list(model.populations)))
    rows = np.concatenate([*(np.flatnonzero(template["population"] == name) for name in model.populations), in_ladder])
    label_columns = {key: column for key, column in template.columns.items() if column.dtype.kind != "f"}
    ordered = mock.select(np.argsort(rows))
    return replace(
        ordered, columns={**ordered.columns, **label_columns}, _kept=tuple(dict.fromkeys(template._kept + mock._kept))
    )
