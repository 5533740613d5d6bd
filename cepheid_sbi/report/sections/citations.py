"""The publications to cite for a result."""

from collections.abc import Iterator

from cepheid_sbi.data.galaxies import LMC, PLANE_SOURCE, lookup_galaxy
from cepheid_sbi.records import Fitted
from simulator.components.reddening import from_pivot_of, measured_reddening
from simulator.gaia import COLOUR_TERM, STEP_TERMS
from simulator.model.terms.of_populations import TiltedPlane
from validation.published.paper import CITATION

SBI = "Boelts et al. 2025, JOSS 10, 7754, and Tejero-Cantero et al. 2020 (sbi)"
_SKY_PAPERS = {"lindegren": "Lindegren et al. 2021, A&A 649, A2", "vasiliev-baumgardt": "Vasiliev & Baumgardt 2021"}


def software(result: Fitted) -> str:
    return f"cepheid-sbi {result.summary['versions']['cepheid-sbi']}"


def plane_source(term: TiltedPlane) -> str:
    """Return the source of a plane's angles if they are the LMC's published angles, and otherwise ""."""
    is_published = all((LMC.tilt or {}).get(key) == getattr(term.plane, key) for key in ("inclination", "nodes"))
    return PLANE_SOURCE if is_published else ""


def _uses_default_intrinsic_colours(result: Fitted) -> bool:
    term = result.model.reddening
    if term is None or term.intrinsic_colour or not result.model.candle.is_cepheid:
        return False
    stars = result.catalogue
    return bool(measured_reddening(stars, from_pivot_of(stars, result.model), term).is_from_colour.any())


def sources_for(result: Fitted) -> Iterator[str]:
    """Yield the sources of a result's software, data and model."""
    model = result.model
    yield f"{software(result)} (this software; its CITATION.cff has the entry)"
    yield CITATION
    yield from result.catalogue.sources
    if result.summary["engine"] == "nuts":
        yield from ("Phan, Pradhan & Jankowiak 2019 (NumPyro)", "Hoffman & Gelman 2014 (NUTS)")
        if model.likelihood == "chi2" and model.campaigns:
            yield "Riess et al. 2021 (the χ² in parallax)"
    else:
        yield SBI
    if model.candle.thin_disc and model.campaigns:
        yield "Drimmel et al. 2025 (spiral arms)"
    yield "Lewis 2019 (GetDist)"
    for name, anchor in model.geometric.items():
        published = lookup_galaxy(name)
        is_cited = published and any(published.source in cited for cited in result.catalogue.sources)
        if published and anchor.modulus == published.modulus and not is_cited:
            yield f"{published.source} (the distance of {name})"
    for term in (term for term in model.further_terms if isinstance(term, TiltedPlane)):
        yield "van der Marel & Cioni 2001 (the distances in a tilted plane)"
        if source := plane_source(term):
            yield f"{source}, Acta Astron. 66, 149 (the LMC's plane)"
    if model.ladder:
        yield "Planck Collaboration 2020, A&A 641, A6, and Riess et al. 2022 (the other values of H0)"
    if model.sky_errors:
        yield f"{_SKY_PAPERS[model.sky_errors.covariance]} (the parallaxes' covariance on the sky)"
    if any(term.target == "parallax_offset" and term.key in (*STEP_TERMS, COLOUR_TERM) for term in model.further_terms):
        yield "Lindegren et al. 2021, A&A 649, A4 (the parallax offset's dependence on magnitude and colour)"
    converts = model.overtones and model.overtones.relation == "converted"
    mode = model.candle.first_overtone
    if converts and any(map(model.is_overtone, model.populations)) and mode and mode.source:
        yield f"{mode.source} (overtone periods)"
    if model.dust and model.dust.map != "smooth-disc":
        yield from ("Green et al. 2019 (Bayestar19)", "Marshall et al. 2006", "Green 2018 (dustmaps)")
    if model.bands:
        yield "Gordon et al. 2023, ApJ 950, 86 (the extinction law), and Gordon 2024, JOSS 9, 7023 (dust_extinction)"
        if any(passband.filter for passband in model.bands.passbands.values()):
            yield "The package speclite, whose documentation gives the source of each passband"
    if model.dust or (model.models_dust and model.campaigns):
        yield "Skowron et al. 2019 (extinctions behind the smooth dust disc)"
    if _uses_default_intrinsic_colours(result):
        yield "Trentin et al. 2024, A&A 681, A65 (the stars behind the intrinsic colours)"
