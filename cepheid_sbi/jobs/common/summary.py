"""Builds the content of summary.json."""

from cepheid_sbi.storage import manifests
from simulator.catalogue import Catalogue, fingerprint
from simulator.model.description import Model
from validation.outcome import Json, MockOutcome, Outcome


def summary_of(outcome: Outcome, **context: object) -> Json:
    """Return the content of summary.json: `context`, the outcome's estimates and verdict, and the software versions."""
    verdict: Json = {"passed": not outcome.problems, "problems": outcome.problems}
    verdict |= {"warnings": list(dict.fromkeys(outcome.warnings)), "notes": list(dict.fromkeys(outcome.notes))}
    if isinstance(outcome, MockOutcome):
        verdict |= {"inconclusive": outcome.mocks_needed is not None, "mocks_needed": outcome.mocks_needed}
    verdict["checks"] = [finding.as_json() for finding in outcome.findings]
    numbers = {"parameters": outcome.parameters, "diagnostics": outcome.diagnostics}
    return manifests.to_json_types(
        {"format": manifests.FORMAT, **context, **numbers, **verdict, "versions": manifests.versions()}
    )


def provenance(model: Model, catalogue: Catalogue) -> Json:
    """Return the summary entries that identify a fit's inputs: star counts, likelihood and checksums."""
    return {
        "stars": catalogue.counts,
        "likelihood": model.likelihood,
        "as_published": model.as_published,
        "inputs": {**catalogue.hashes, "catalogue": fingerprint(catalogue)},
    }
