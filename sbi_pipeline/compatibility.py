"""Checks that a catalogue has the design for which a network was trained."""

from collections.abc import Mapping

import numpy as np

from simulator.catalogue import Catalogue, Stars
from simulator.design import Design, make_design
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.spelling import option
from simulator.systems.equations import layout_of


def _are_the_same_stars(observed: Stars, trained: Stars, term_columns: list[str]) -> bool:
    """Return whether two sets of stars match, ignoring their order, parallaxes and metallicities."""

    def sorted_columns(stars: Stars) -> np.ndarray:
        columns = np.nan_to_num(
            [stars[key] for key in (*term_columns, "l", "b", "parallax_err", "mW_err", "logP", "mW")]
        )
        return columns[:, np.lexsort(columns)]

    return np.allclose(sorted_columns(observed), sorted_columns(trained), rtol=1e-6)


def check_counts(trained_for: Design, counts: Mapping[str, tuple[int, int]]) -> None:
    """Raise InputError if a population's (fewest, most) stars lie outside the range that the network was trained on."""
    for name, (fewest, most) in counts.items():
        low, high = (1, parent) if (parent := trained_for[name].parent) else trained_for[name].stars
        if fewest < low or most > high:
            raise InputError(
                f"The network is for another design: it takes {low if low == high else f'{low} to {high}'} "
                f"{name} stars, not {fewest if fewest < low else most}. Train one on this catalogue, or over a "
                f"range of counts with {option('stars', f'{name}=10:500')}."
            )


def check_design(model: Model, trained_for: Design, catalogue: Catalogue) -> None:
    """Raise InputError if the catalogue's star counts, fixed stars, ladder or anchors differ from the network's.

    A campaign's error levels are left to the misspecification test.
    """
    design = make_design(model, catalogue)
    check_counts(trained_for, {name: sample.stars for name, sample in design.items()})
    for name, observed in design.items():
        trained = trained_for[name]
        if trained.template is not None and not _are_the_same_stars(
            observed.template or {}, trained.template, model.copied_columns(name)
        ):
            raise InputError(
                f"The network is for another design: under the conditional likelihood it knows one set of {name} "
                "stars, and these have other photometry, positions or errors. Train one on this catalogue."
            )
        if observed.ladder and trained.ladder and layout_of(model, observed.ladder) != layout_of(model, trained.ladder):
            raise InputError(
                "The network is for another design: this ladder has other galaxies, stars, supernovae or errors. "
                "Train one on this catalogue."
            )
        if name in model.anchors and not (
            np.allclose(np.sort(observed.magnitude_errors), np.sort(trained.magnitude_errors), rtol=1e-4)
            and np.isclose(np.mean(observed.correlation), np.mean(trained.correlation), rtol=1e-4)
            and all(
                np.allclose(np.sort(observed.columns[key]), np.sort(column), atol=1e-6, equal_nan=True)
                for key, column in trained.columns.items()
            )
        ):
            raise InputError(
                f"The network is for another design: {name} has other errors or stars. Train one on this catalogue."
            )
