"""Proposes a starting model file for a catalogue."""

from cepheid_sbi.jobs.templates import bands, conditional, forward, galaxies, ladder, terms
from cepheid_sbi.reading import DataLike, read_catalogue
from cepheid_sbi.reading.identity import with_one_spelling
from cepheid_sbi.reading.quantities.candles import refuse_mixed_candles
from simulator.catalogue import Catalogue, tables_of
from simulator.model.file import load_model, to_toml
from simulator.support.errors import InputError, suggest

_TEMPLATES = {"conditional": conditional.proposal, "forward": forward.proposal}


def propose_model(data: DataLike, *, likelihood: str = "conditional") -> str:
    """Write a starting model for a catalogue. The lines marked REVIEW are guesses for you to check.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame
        The stars, or "sh0es" for the real sample.
    likelihood : {"conditional", "forward"}, default "conditional"
        The conditional likelihood needs no selection function. For the forward one, the cuts are guessed from the data.

    Returns
    -------
    str
        A model file, as TOML. Save it, or pass it as it is wherever a model is wanted.

    Raises
    ------
    InputError
        If the catalogue cannot be read, or holds several standard candles and none was chosen.

    Examples
    --------
    >>> cs.load_model(cs.propose_model(cs.simulate("mw"))).likelihood
    'conditional'
    """
    if likelihood not in _TEMPLATES:
        raise InputError(f"No model is proposed for the likelihood '{likelihood}'. {suggest(likelihood, _TEMPLATES)}")
    catalogue = with_one_spelling(data if isinstance(data, Catalogue) else read_catalogue(data))
    propose = _TEMPLATES[likelihood]
    if not len(catalogue):
        tables, comments = ladder.proposal(catalogue, propose)
        return to_toml(load_model(tables), comments)
    refuse_mixed_candles(catalogue)
    tables, comments = ladder.proposal(catalogue, propose) if tables_of(catalogue) else propose(catalogue)
    if catalogue.bands:
        model, comments = bands.with_bands(tables, comments, catalogue)
    else:
        model = load_model(galaxies.with_dust_in_a_single_band(tables, catalogue))
    text = to_toml(model, comments) + galaxies.review_of_dust(catalogue, model)
    return text + (terms.as_comments(catalogue, model.reddening) if model.campaigns else "")
