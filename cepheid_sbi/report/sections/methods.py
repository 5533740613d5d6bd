"""What a paper needs beside the numbers: a paragraph of methods, the commands, and the sources to cite."""

from collections.abc import Iterator

from cepheid_sbi.data.galaxies import known
from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables
from cepheid_sbi.report.page import Section
from simulator.model.description import Model
from simulator.model.usage import is_simple, needed_functions
from simulator.pieces.reddening import from_pivot_of, measured_reddening
from simulator.support.spelling import command
from validation.published.paper import CITATION

TITLE = "Methods, to adapt for a paper"
_SKY_PAPERS = {"lindegren": "Lindegren et al. 2021, A&A 649, A2", "vasiliev-baumgardt": "Vasiliev & Baumgardt 2021"}
_LIKELIHOODS = {
    "forward": "We modelled the Milky Way's stars forwards, from a parent population and its selection (Stiskalek et "
    "al. 2026), and integrated out each one's distance.",
    "conditional": "We took the likelihood of each parallax given the star's photometry, so that selection on "
    "magnitude, period, metallicity or position cancels, and integrated out each distance.",
    "chi2": "We used a χ² in parallax, which does not model the selection.",
    "linearised": "We used a likelihood that is linearised in parallax, and does not model the selection.",
}
_DENSITIES = {"sample": "the sample's own", "galaxy": "that of a model of the Galaxy", "flat": "flat in ln d"}
_WITH_PRIORS = {
    "H0": "H0",
    "M_W": "the zero-point",
    "b_W": "the slope",
    "Z_W": "the metallicity's coefficient",
    "parallax_offset": "the parallax offset",
}
_HOSTS = {
    "supernova": "uniform in volume, and selected on their supernovae's magnitudes",
    "cepheids": "uniform in volume, and selected on the distances that their Cepheids give",
    "volume": "uniform in volume",
    "flat": "uniform in distance modulus",
}


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _software(result: Fitted) -> str:
    return f"cepheid-sbi {result.summary['versions']['cepheid-sbi']}"


def _converts_overtones(model: Model) -> bool:
    return bool(model.overtones and model.overtones.relation == "converted") and _has_overtones(model)


def _has_overtones(model: Model) -> bool:
    return any(map(model.is_overtone, model.populations))


def _of_the_sample(result: Fitted) -> Iterator[str]:
    model = result.model
    magnitude = tables.magnitude_of(result.summary)
    counts = listed([f"{result.catalogue.counts[name]:,} in {name}" for name in model.populations])
    counts = f" ({counts})" if len(model.populations) > 1 and not model.ladder else ""
    yield (
        f"With {_software(result)}, we fitted the period–luminosity relation of {len(result.catalogue):,} "
        f"{model.candle.name} stars{counts}, for {magnitude}."
    )
    terms = ["log P", *([model.candle.metallicity.scale] if model.range_of("Z_W") != (0, 0) else []), *model.covariates]
    further = [path[-1].replace("_", " ") for path, term in model.term_tables if term.target == "magnitude"]
    yield (
        f"It is linear in {listed(terms)}{f', with further terms ({listed(further)})' if further else ''}, and its "
        f"zero-point is at {tables.pivots_of(result.summary)}."
    )
    if _has_overtones(model):
        treatment = "their periods converted to the fundamental's" if _converts_overtones(model) else "their own line"
        yield f"First overtones had {treatment}."


def _of_the_milky_way(model: Model) -> Iterator[str]:
    yield _LIKELIHOODS[model.likelihood]
    if model.likelihood == "conditional":
        is_uniform = model.distance_density == "galaxy" and model.galaxy.geometry == "volume"
        yield f"The density of distances was {_HOSTS['volume'] if is_uniform else _DENSITIES[model.distance_density]}."
    gates = [gate for name in model.campaigns for gate in model.gates(name) if not is_simple(model)]
    cut = [gate.quantity for gate in gates if model.likelihood == "forward" or gate.on.kind == "parallax"]
    words = {"mW": "magnitude", "logP": "period"}
    if quantities := [words.get(key, key.replace("_", " ")) for key in dict.fromkeys(cut)]:
        yield f"We allowed for cuts on {listed(quantities)}."
    is_free = {
        "an offset of the parallaxes": model.is_free("parallax_offset"),
        "a factor on their errors": model.is_free("f_parallax"),
        "their correlated errors on the sky": bool(model.sky_errors),
        "a share of outliers (no star was clipped)": bool(model.outliers),
        "the intrinsic scatter": any(model.is_free(f"{name}.sigma_int") for name in model.campaigns),
    }
    if inferred := [what for what, is_so in is_free.items() if is_so]:
        yield f"We also inferred {listed(inferred)}."
    if clusters := [name for name in model.campaigns if model.has_clusters(name)]:
        yield f"In {listed(clusters)}, the stars of one cluster share its distance and its parallax."


def _of_the_galaxies(result: Fitted) -> Iterator[str]:
    model = result.model
    if geometric := [f"{name} ({own.modulus:g} ± {own.modulus_err:.2g} mag)" for name, own in model.geometric.items()]:
        yield f"We used geometric distance moduli for {listed(geometric)}."
    if free := [name for name, anchor in model.anchors.items() if not isinstance(anchor.modulus, float | str)]:
        yield f"The distance of {listed(free)} was free."
    if model.ladder and (ladder := result.summary.get("ladder")):
        yield (
            f"The same model took in {sum(ladder['light_curves'].values()):,} light curves, in {len(ladder['hosts'])} "
            f"hosts and the Hubble flow. We took the hosts as {_HOSTS[ladder['selection']]}. Peculiar velocities, "
            "selection on redshift and the supernovae's standardisation were not modelled."
        )
        if any(row["name"] == "covariance" for row in result.summary["checks"]):
            yield "The covariance beyond the Milky Way was approximate."


def _of_the_inference(result: Fitted) -> Iterator[str]:
    model = result.model
    summary = result.summary
    priors = [
        f"{words} ({prior.in_words().replace('-', '−')} {model.units[name]})"
        for name, words in _WITH_PRIORS.items()
        if (prior := model.parameters.get(name)) and name in summary["parameters"]
    ]
    if priors:
        yield f"We set priors on {listed(priors)}."
    if functions := needed_functions(model):
        yield f"The simulations also had our own {listed(list(functions))}."
    if summary["engine"] == "nuts":
        chains, draws = (summary["diagnostics"][key] for key in ("chains", "draws"))
        yield f"We sampled the posterior with NUTS (Hoffman & Gelman 2014), in {chains} chains of {draws:,} draws."
    else:
        reweighted = ", and reweighted its draws by the exact likelihood" * (summary["engine"] == "npe-reweighted")
        yield f"We estimated the posterior with a neural network trained on simulations{reweighted}."
    if (status := summary.get("model_check", {}).get("status", "not checked")) != "not checked":
        found = "no misfit" if status == "passed" else f"a {status}"
        yield f"A comparison with catalogues simulated from the posterior found {found}."
    if "systematics" in summary:
        yield "The systematic errors are the shifts under other choices of model, added in quadrature."


def paragraph(result: Fitted) -> str:
    of_the_milky_way = _of_the_milky_way(result.model) if result.model.campaigns else ()
    sentences = [*_of_the_sample(result), *of_the_milky_way, *_of_the_galaxies(result), *_of_the_inference(result)]
    return " ".join(sentences)


def _commands(result: Fitted, in_a_run: bool) -> Iterator[str]:
    summary = result.summary
    seed = summary["seed"]
    if in_a_run:
        folder = summary["engine"]
        yield command(f"run {folder}/catalogue.ecsv", model=f"{folder}/model.toml", seed=seed, out="again")
    elif summary["engine"] == "nuts":
        sampling = {key: summary["diagnostics"][key] for key in ("chains", "draws")}
        yield command("fit catalogue.ecsv", model="model.toml", **sampling, seed=seed, out="again")
    else:
        yield command("train catalogue.ecsv", model="model.toml", rounds=1 + bool(summary.get("region")), out="trained")
        raw = {"no-reweight": ""} if summary["engine"] == "npe" else {}
        yield command("infer catalogue.ecsv", network="trained", seed=seed, out="again", **raw)
    if "systematics" in summary:
        yield command("validate robustness again")


def _uses_our_colours(result: Fitted) -> bool:
    term = result.model.reddening
    if term is None or term.intrinsic_colour or not result.model.candle.is_cepheid:
        return False
    stars = result.catalogue
    return bool(measured_reddening(stars, from_pivot_of(stars, result.model), term).is_from_colour.any())


def sources(result: Fitted) -> Iterator[str]:
    model = result.model
    yield f"{_software(result)} (this software; its CITATION.cff has the entry)"
    yield CITATION
    yield from result.catalogue.sources
    if result.summary["engine"] == "nuts":
        yield from ("Phan, Pradhan & Jankowiak 2019 (NumPyro)", "Hoffman & Gelman 2014 (NUTS)")
    else:
        yield "Tejero-Cantero et al. 2020 (sbi)"
    if model.candle.thin_disc and model.campaigns:
        yield "Drimmel et al. 2025 (spiral arms)"
    yield "Lewis 2019 (GetDist)"
    for name, anchor in model.geometric.items():
        published = known(name)
        is_cited = published and any(published.source in own for own in result.catalogue.sources)
        if published and anchor.modulus == published.modulus and not is_cited:
            yield f"{published.source} (the distance of {name})"
    if model.ladder:
        yield "Planck Collaboration 2020, A&A 641, A6, and Riess et al. 2022 (the other values of H0)"
    if model.sky_errors:
        yield f"{_SKY_PAPERS[model.sky_errors.covariance]} (the parallaxes' covariance on the sky)"
    if _converts_overtones(model) and (mode := model.candle.first_overtone) and mode.source:
        yield f"{mode.source} (overtone periods)"
    if model.dust and model.dust.map != "smooth-disc":
        yield from ("Green et al. 2019 (Bayestar19)", "Marshall et al. 2006", "Green 2018 (dustmaps)")
    if model.dust or (model.reddening and model.campaigns):
        yield "Skowron et al. 2019 (extinctions behind the smooth dust disc)"
    if _uses_our_colours(result):
        yield "Trentin et al. 2024, A&A 681, A65 (the stars behind the intrinsic colours)"


def for_a_paper(result: Fitted, in_a_run: bool) -> Iterator[Section]:
    yield Section(TITLE, paragraph(result))
    if functions := needed_functions(result.model):
        text = f"It needs your own {listed(list(functions))}, so run your Python script again."
        yield Section("To make this result again", text)
    else:
        text = "In this folder, these commands give the same numbers to within their Monte Carlo error."
        yield Section("To make this result again", text, commands="\n".join(_commands(result, in_a_run)))
    yield Section("Sources to cite", items=list(sources(result)))
