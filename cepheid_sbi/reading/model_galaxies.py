"""Matches a catalogue's galaxy names to a model's, and refuses a geometric distance that would count twice."""

from itertools import combinations

from cepheid_sbi.reading.identity import galaxies_named_by, with_one_spelling
from simulator.catalogue import Catalogue, with_warnings
from simulator.model.description import Model
from simulator.support.errors import InputError
from simulator.support.galaxy_names import OVERTONE_SUFFIX, galaxy_key

# These checks run when a model is matched to data, not on loading, so that a stored result with such a model opens.


def _check_geometric_distances(model: Model) -> list[str]:
    """Refuse two geometric distances of one galaxy, and warn of two galaxies that have the very same one."""
    warnings = []
    for (first, one), (second, other) in combinations(model.geometric.items(), 2):
        remedy = f"Keep it for {first}, and "
        remedy += (
            f'set modulus = "{first}.mu" under [anchors.{second}], without a modulus_err.'
            if second in model.anchors
            else f"remove [ladder.anchors.{second}]."
        )
        if len({galaxy_key(name.removesuffix(OVERTONE_SUFFIX)) for name in (first, second)}) == 1:
            raise InputError(
                f"{first} and {second} are one galaxy, so its geometric distance would count twice. {remedy}"
            )
        if (one.modulus, one.modulus_err) == (other.modulus, other.modulus_err):
            warnings.append(
                f"{first} and {second} have the same geometric distance, which counts twice if they are one galaxy. "
                + remedy
            )
    return warnings


def _refuse_two_spellings(model: Model, catalogue: Catalogue) -> None:
    """Refuse a model that spells a galaxy in two ways, unless they are two of the catalogue's populations."""
    for first, second in combinations(dict.fromkeys(galaxies_named_by(model)), 2):
        are_two_anchors = {first, second} <= model.anchors.keys() & catalogue.counts.keys()
        if galaxy_key(first) == galaxy_key(second) and not are_two_anchors:
            raise InputError(
                f"The model names both {first} and {second}, which are one galaxy. Give it one spelling and one table."
            )


def with_model_spellings(catalogue: Catalogue, model: Model) -> Catalogue:
    """Return the catalogue with each galaxy under the model's name for it."""
    warnings = _check_geometric_distances(model)
    _refuse_two_spellings(model, catalogue)
    exact = [name for name in model.campaigns if name in catalogue.counts]
    return with_warnings(with_one_spelling(catalogue, [*galaxies_named_by(model), *exact]), *warnings)
