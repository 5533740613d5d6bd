"""A fitted result used as a calibration: its relation, its uncertainty, and the range of stars that it covers."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cepheid_sbi.reading import real_sample
from cepheid_sbi.results import Result
from likelihood.distances.calibration import DRAWS, RelationPosterior
from simulator.catalogue import Catalogue, definition_of
from simulator.gaia import gaia_columns
from simulator.magnitude import SH0ES, Magnitude
from simulator.model.description import Model, build_model, overlay
from simulator.model.ladder import GROUND_OFFSET
from simulator.model.terms.labels import LabelOffsets
from simulator.model.terms.reddening import Reddening
from simulator.model.terms.term import Term
from simulator.physics import Array
from simulator.support.errors import InputError
from simulator.support.galaxy_names import respellings
from simulator.support.spelling import option
from simulator.systems.indicators import GROUND
from validation.findings import finding
from validation.of_fits.consistency.verdict import with_systematic_errors
from validation.outcome import Json, Outcome

_RELATION_TABLES = {"candle", "relation", "shared", "overtones", "fiducial_relation", "covariates", "bands"}


def magnitude_of(catalogue: Catalogue) -> Magnitude:
    """Return a catalogue's magnitude definition, recognising the SH0ES sample in results that do not record one."""
    return SH0ES if real_sample.agreement(catalogue) == "same" else definition_of(catalogue)


class Calibration(RelationPosterior):
    """A result's posterior, whose draws include the systematic errors from conflicts in its sample."""

    def __init__(self, result: Result, rng: np.random.Generator) -> None:
        if not result.model.has_stars:
            raise InputError("This result is of a ladder without stars, so it has no relation to apply to other stars.")
        self.result = result
        model = result.model.without_truths()
        means = model.values({name: float(draws.mean()) for name, draws in result.draws.items()})
        rows = np.resize(rng.permutation(len(next(iter(result.draws.values())))), DRAWS)
        draws = {name: draws[rows] for name, draws in result.draws.items()}
        draws = with_systematic_errors(draws, result.summary.get("consistency", {}), rng)
        super().__init__(model, result.catalogue, means, model.values(draws))
        # A free modulus keeps its prior, since a number there would mean a geometric distance.
        fixed = model.parameters.keys() - model.moduli
        self._fixed = model.fixed_at({name: float(self.means[name]) for name in fixed})

    def check_magnitude(self, stars: Catalogue) -> Outcome:
        """Raise InputError if the stars' magnitude differs from the calibration's, and warn if that is unknown."""
        if self.model.bands:  # the stars' bands have been matched to the calibration's by name
            return Outcome({}, findings=[finding("magnitude", True, "same", "same")])
        calibrated = magnitude_of(self.result.catalogue)
        observed = magnitude_of(stars)
        agreement = calibrated.agreement_with(observed)
        if agreement == "different":
            raise InputError(
                f"The calibration's magnitude is {calibrated}, and these stars' is {observed}, so it cannot give their "
                f"distances. Build the same magnitude with {option('wesenheit')}, or calibrate in theirs."
            )
        outcome = Outcome({}, findings=[finding("magnitude", True, agreement, "same", doubtful=agreement != "same")])
        if agreement == "unknown":
            outcome.warnings.append(
                f"It is not known whether these stars' magnitude ({observed.description}) is the calibration's "
                f"({calibrated.description}). If it is not, every distance is wrong. Say what it is when you read "
                f"a table, as in {option('magnitude', 'H,0.386,V,I')}"
            )
        return outcome

    def name_for(self, population: str) -> str:
        """Return the calibration's own spelling of a population's name, or that name if it has no such population."""
        return respellings([population], self.result.catalogue.counts).get(population, population)

    def owner_of(self, population: str) -> str:
        """Return the name by which the calibration's model refers to a population: "hosts" for a ladder's galaxy."""
        name = self.name_for(population)
        return self.model.owner_of(name) if name in self.catalogue.counts else name

    @cached_property
    def magnitude_column(self) -> str:
        """The name of the calibration's column of Gaia's G, which is empty if it has none."""
        return gaia_columns(self.result.catalogue).magnitude

    def _is_listed_by(self, term: Term, population: str, is_galaxy: bool) -> bool:
        """Return whether a term's `populations` admit a population. "hosts" admits every galaxy without a table."""
        name = self.name_for(population)
        return term.populations is None or (self.model.owner_of(name) if is_galaxy else name) in term.populations

    def applies(self, term: Term, population: str, *, is_galaxy: bool) -> bool:
        """Return whether a term holds for a population. One that lists `populations` holds only for those."""
        if is_galaxy and term.is_directional:
            return False
        # Every star is reddened, whichever populations the fit gave that term.
        if isinstance(term, Reddening) or term.populations is None:
            return True
        # A term in G that all the fitted single stars have describes Gaia's photometry of any Milky Way star.
        field_campaigns = set(self.model.single_stars)
        is_gaia_term = (
            self.magnitude_column in term.reads and bool(field_campaigns) and field_campaigns <= set(term.populations)
        )
        return self._is_listed_by(term, population, is_galaxy) or (is_gaia_term and not is_galaxy)

    def label_terms(self, population: str, *, is_galaxy: bool = False) -> list[LabelOffsets]:
        """Return the [labels] tables that hold for a population, with their offsets at the posterior's mean."""
        terms = (term for _, term in self._fixed.term_tables if isinstance(term, LabelOffsets))
        return [term for term in terms if self._is_listed_by(term, population, is_galaxy)]

    def metallicity_labels(self, population: str, stars: Catalogue) -> dict[str, Array]:
        """Return, for each offset of the metallicities, 1 for the stars that have its label and 0 for the others."""
        terms = (term.for_the_labels_in(stars.columns) for term in self.label_terms(population))
        return {
            coefficient: np.asarray(column) * ~np.isnan(stars["OH"])
            for term in terms
            if term and term.target == "metallicity"
            for coefficient, column in term.columns(term.derived(stars.columns)).items()
        }

    def model_for(self, population: str, stars: Catalogue, name: str, tables: Json) -> Model:
        """Build a model of the population `name`, with the calibration's coefficients at their posterior means."""
        all_tables = self._fixed.model_dump(include=_RELATION_TABLES, exclude_none=True)
        all_tables = overlay(all_tables, tables)
        for covariate in all_tables["covariates"].values():
            covariate["populations"] = [name]
        is_galaxy = "anchors" in tables
        for path, term in self._fixed.term_tables:
            applied = term.for_the_labels_in(stars.columns) if isinstance(term, LabelOffsets) else term
            if applied and term.target == "magnitude" and self.applies(term, population, is_galaxy=is_galaxy):
                table = applied.model_dump(exclude_none=True) | {"populations": [name]}
                (all_tables if len(path) == 1 else all_tables.setdefault(path[0], {}))[path[-1]] = table
        if GROUND_OFFSET in self.means and GROUND in stars.columns:
            step = {"column": GROUND, "shape": "step", "at": 0.5, "coefficient": float(self.means[GROUND_OFFSET])}
            all_tables.setdefault("terms", {})[GROUND_OFFSET] = step | {"populations": [name]}
        return build_model(all_tables)

    @property
    def table_columns(self) -> list[str]:
        """The input columns that the calibration's terms read, except those of the parallax offset, which is unused."""
        terms = (term for term in self.model.further_terms if term.target != "parallax_offset")
        term_columns = [name for term in terms for name in term.table_columns]
        return term_columns + ([GROUND] if GROUND_OFFSET in self.means else [])


def as_population(stars: Catalogue, name: str) -> Catalogue:
    """Return the stars of one population, renamed to `name` and without their notes and warnings."""
    correlations = dict.fromkeys([name], *stars.correlations.values()) if stars.correlations else {}
    columns = {**stars.columns, "population": np.full(len(stars), name)}
    return replace(stars, columns=columns, correlations=correlations, notes=(), warnings=())
