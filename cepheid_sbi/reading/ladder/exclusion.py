"""Assigns each name that the user excludes to a star or to a supernova."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cepheid_sbi.data.sh0es import star_key
from cepheid_sbi.reading.repeats.supernova_names import supernova_key
from cepheid_sbi.reading.tables.cells import without_mark
from simulator.catalogue import Catalogue, with_notes
from simulator.support.errors import InputError, suggest
from simulator.systems.equations import supernovae_of


class Excluded(NamedTuple):
    """The excluded names, split into stars and supernovae. A name that matches both excludes only the star."""

    stars: Sequence[str]
    supernovae: Sequence[str]
    all_stars: np.ndarray  # every star's name, for spelling suggestions

    @classmethod
    def split(cls, names: Sequence[str], stars: np.ndarray, has_supernovae: bool) -> "Excluded":
        if not (names and has_supernovae):
            return cls(names, (), stars)
        keys = set(map(star_key, stars.tolist()))
        star_names = [name for name in names if keys & {star_key(name), star_key(without_mark(name))}]
        return cls(star_names, [name for name in names if name not in star_names], stars)

    def mask_and_notes(self, names: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return the mask of the excluded light curves, given their supernovae's names, and notes that list them."""
        keys = np.array([supernova_key(name) for name in names.tolist()], str)
        excluded = np.zeros(len(names), bool)
        for name in self.supernovae:
            if (key := supernova_key(name)) not in keys:
                known = [*names.tolist(), *self.all_stars.tolist()]
                raise InputError(f"There is no star or supernova '{name}' to exclude. {suggest(name, known)}")
            excluded |= keys == key
        if excluded.all():
            raise InputError("Every supernova is excluded.")
        notes = [
            f"{name} names a star and a supernova. Only the star was excluded."
            for name in self.stars
            if supernova_key(name) in keys[~excluded]
        ]
        if excluded.any():
            listed = ", ".join(dict.fromkeys(names[excluded].tolist()))
            notes.append(f"Excluded by name, with {excluded.sum()} of the light curves: {listed}.")
        return excluded, notes

    def applied_to(self, catalogue: Catalogue) -> Catalogue:
        """Return the catalogue without the excluded supernovae and their rows of the covariance matrix."""
        supernovae = supernovae_of(catalogue)
        excluded, notes = self.mask_and_notes(supernovae["name"])
        return with_notes(replace(catalogue, supernovae=supernovae.select(~excluded)), *notes) if notes else catalogue
