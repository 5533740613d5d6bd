"""Combines several tables into one catalogue, by stacking or by cross-matching."""

from collections.abc import Mapping, Sequence
from typing import Any

from cepheid_sbi.reading.joining.side_by_side import cross_match_tables
from cepheid_sbi.reading.joining.stacking import stack_tables
from cepheid_sbi.reading.loading import DataLike
from cepheid_sbi.reading.options import Options
from simulator.catalogue import Catalogue, tables_of
from simulator.support.errors import MAX_STARS, InputError, check_count

Source = DataLike | tuple[DataLike | None, Mapping[str, Any]]


def join_catalogues(sources: Sequence[Source], *, on: str | None = None) -> Catalogue:
    """Make one catalogue of several tables, each read once with its own options.

    Parameters
    ----------
    sources : sequence
        Each item is a source that `read_catalogue` accepts, or a pair of a source and a dict of further arguments.
        The source of a pair may be None, if its arguments give a ladder's tables.
    on : str, optional
        Match rows on this column, such as "source_id", and keep the stars that are in every table. "name" takes
        whichever column holds the names, in any spelling. "position" matches within 1″, and "position:0.5" within
        0.5″. By default the tables are stacked, and a star or a supernova that is in several tables counts once.

    Returns
    -------
    Catalogue
        The joined stars. The `notes` say what did not match, what was left out, and which galaxy names were merged.

    Raises
    ------
    InputError
        If stacked magnitudes are known to differ, a table lacks the column to match on, or no star matches.

    Examples
    --------
    >>> mock = cs.simulate("baseline")
    >>> parts = [(mock, {"where": "population=C27"}), (mock, {"where": "population=LMC"})]
    >>> cs.join_catalogues(parts).counts
    {'C27': 22, 'LMC': 69}
    """
    pairs = [] if isinstance(sources, str) else [one if isinstance(one, tuple) else (one, {}) for one in sources]
    inputs = [(source, Options.given(**arguments)) for source, arguments in pairs]
    if len(inputs) < 2 and (on or not any(options.names_ladder_tables for _, options in inputs)):
        raise InputError("Give two or more tables to join.")
    catalogue = cross_match_tables(inputs, on) if on else stack_tables(inputs)
    check_count("The number of stars", len(catalogue), 0 if tables_of(catalogue) else 1, MAX_STARS)
    return catalogue
