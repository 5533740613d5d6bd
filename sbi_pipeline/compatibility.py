"""Whether a catalogue is of the design that a network was trained for."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.design import Design, make_design
from simulator.ladder.rungs import layout_of
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.spelling import option


def _are_the_same_stars(found: Stars, trained: Stars, read_by_terms: list[str]) -> bool:
    """In any order, and whatever their parallaxes and metallicities."""

    def rows(stars: Stars) -> np.ndarray:
        columns = np.nan_to_num(
            [stars[key] for key in (*read_by_terms, "l", "b", "parallax_err", "mW_err", "logP", "mW")]
        )
        return columns[:, np.lexsort(columns)]

    return np.allclose(rows(found), rows(trained), rtol=1e-6)


def check_counts(trained_for: Design, counts: Mapping[str, tuple[int, int]]) -> None:
    for name, (fewest, most) in counts.items():
        low, high = (1, parent) if (parent := trained_for[name].parent) else trained_for[name].stars
        if fewest < low or most > high:
            raise InputError(
                f"The network is for another design: it takes {low if low == high else f'{low} to {high}'} "
                f"{name} stars, not {fewest if fewest < low else most}. Train one on this catalogue, or over a "
                f"range of counts with {option('stars', f'{name}=10:500')}."
            )


def check_design(model: Model, trained_for: Design, catalogue: Catalogue) -> None:
    """Refuse other star counts or anchors. Other error levels are for the alarm to find."""
    design = make_design(model, catalogue)
    check_counts(trained_for, {name: sample.stars for name, sample in design.items()})
    for name, found in design.items():
        trained = trained_for[name]
        if trained.template is not None and not _are_the_same_stars(
            found.template or {}, trained.template, model.copied_columns(name)
        ):
            raise InputError(
                f"The network is for another design: under the conditional likelihood it knows one set of {name} "
                "stars, and these have other photometry, positions or errors. Train one on this catalogue."
            )
        if found.ladder and trained.ladder and layout_of(found.ladder) != layout_of(trained.ladder):
            raise InputError(
                "The network is for another design: this ladder has other galaxies, stars, supernovae or errors. "
                "Train one on this catalogue."
            )
        if name in model.anchors and not (
            np.allclose(np.sort(found.errors["mW_err"]), np.sort(trained.errors["mW_err"]), rtol=1e-4)
            and np.isclose(np.mean(found.correlation), np.mean(trained.correlation), rtol=1e-4)
            and all(
                np.allclose(np.sort(found.columns[key]), np.sort(own), atol=1e-6)
                for key, own in trained.columns.items()
            )
        ):
            raise InputError(
                f"The network is for another design: {name} has other errors or stars. Train one on this catalogue."
            )
