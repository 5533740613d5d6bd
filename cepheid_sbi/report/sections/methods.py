"""Report sections for a paper: a methods paragraph, the commands that repeat the fit, and the sources to cite."""

from collections.abc import Iterable, Iterator

from cepheid_sbi.records import Fitted
from cepheid_sbi.report import tables, verdict
from cepheid_sbi.report.equation import number, written_columns
from cepheid_sbi.report.labels import with_minus_signs
from cepheid_sbi.report.page import Section
from cepheid_sbi.report.sections import citations
from simulator.catalogue import Catalogue
from simulator.measurements import GROUPS, MODULI
from simulator.model.description import Model
from simulator.model.ladder import AS_TABULATED, CEPHEID_SCATTER, Ladder
from simulator.model.supernovae import LightCurveModel
from simulator.model.terms.of_populations import PhotometricOffset, TiltedPlane
from simulator.model.terms.term import Term
from simulator.model.usage import as_simulated, fitted_parameters, is_parallax_space, needed_functions
from simulator.support.spelling import command
from validation.outcome import Json

_LIKELIHOODS = {
    "forward": "We forward-modelled the Milky Way stars from a parent population and its selection function "
    "(Stiskalek et al. 2026), and marginalised over each star's distance.",
    "conditional": "We used the likelihood of each parallax conditional on the star's photometry, so that selection on "
    "magnitude, period, metallicity or position cancels, and marginalised over each star's distance.",
    "chi2": "We used the χ² between measured and photometric parallaxes (Riess et al. 2021), with metallicities taken "
    "as exact. This χ² has no distance prior, and does not model the selection.",
    "linearised": "We used the forward model linearised in parallax (Stiskalek et al. 2026), for stars uniform in "
    "volume and with metallicities taken as exact.",
}
_TARGETS = {"magnitude": "the magnitudes", "parallax_offset": "the parallax offset", "metallicity": "the metallicities"}
_DISTANCE_PRIORS = {
    "sample": "estimated from the sample's photometric distances",
    "galaxy": "taken from a model of the Galactic disc",
    "fitted": (
        "an axisymmetric density fitted to the star counts together with the sample's completeness, and the mean and "
        "spread of any noisy metallicities were fitted as functions of distance"
    ),
    "flat": "flat in ln d",
}
_PARAMETER_DESCRIPTIONS = {
    "H0": "H0",
    "M_W": "the zero-point",
    "b_W": "the slope",
    "Z_W": "the metallicity coefficient",
    "parallax_offset": "the parallax offset",
}
_HOST_PRIORS = {
    "supernova": "uniform in volume, and selected on their supernovae's magnitudes",
    "cepheids": "uniform in volume, and selected on their other distances",
    "volume": "uniform in volume",
    "flat": "uniform in distance modulus",
}


def listed(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _describe_sample(result: Fitted) -> Iterator[str]:
    model = result.model
    if not model.has_stars:
        yield f"With {citations.software(result)}, we fitted a network of distance indicators."
        yield from describe_row_selection(result.catalogue)
        return
    magnitude = tables.magnitude_of(result.summary)
    counts = listed([f"{result.catalogue.counts[name]:,} in {name}" for name in model.populations])
    counts = f" ({counts})" if len(model.populations) > 1 and not model.ladder else ""
    yield (
        f"With {citations.software(result)}, we fitted the period–luminosity relation of {len(result.catalogue):,} "
        f"{model.candle.name} stars{counts}, for {magnitude}."
    )
    yield from describe_row_selection(result.catalogue)
    if model.bands:
        yield (
            f"We fitted the bands {listed(list(model.bands.filters))} jointly, each with its own relation and error "
            "floor, and marginalised over each star's reddening, R_V and place in the instability strip. The "
            "extinction law was that of Gordon et al. (2023), integrated over each passband, with freedom in R_V, in "
            "the infrared slope and in each band."
        )
    terms = ["log P", *([model.candle.metallicity.scale] if model.range_of("Z_W") != (0, 0) else []), *model.covariates]
    yield f"The relation is linear in {listed(terms)}, and its zero-point is at {tables.pivots_of(result.summary)}."
    yield from (_describe_term(result, term) for term in model.further_terms)
    if model.overtones and any(map(model.is_overtone, result.catalogue.counts)):
        is_converted = model.overtones.relation == "converted"
        treatment = "their periods fundamentalised" if is_converted else "a separate zero-point and slope"
        yield f"First-overtone pulsators had {treatment}."


def describe_row_selection(catalogue: Catalogue) -> Iterator[str]:
    """Yield sentences on the conditions that the catalogue's rows were chosen by, and on the names left out."""
    if catalogue._conditions:
        yield f"We kept only the rows with {listed(list(catalogue._conditions))}."
    if catalogue._excluded:
        yield f"We left out {listed(list(catalogue._excluded))}."


def _describe_term(result: Fitted, term: Term) -> str:
    """Describe any term: what it adds to, for which stars, its formula, and which of its parameters were fixed."""
    model = result.model
    columns = written_columns(model, term)
    formula = " + ".join(f"{name} × {column}" for name, column in columns.items())
    topic = f"a term ({term.key.replace('_', ' ')})"
    if isinstance(term, PhotometricOffset):
        topic, formula = "a photometric offset", term.key
    elif isinstance(term, TiltedPlane):
        source = citations.plane_source(term)
        topic = "a term for the galaxy's tilt"
        formula = (
            f"{term.key} × the modulus, relative to the centre, of a plane with inclination {term.plane.inclination:g}°"
            f" and line of nodes at {with_minus_signs(f'{term.plane.nodes:g}')}°{f' ({source})' if source else ''}"
        )
    owners = [name for name in model.populations_and_hosts if term in model.terms_of(name, term.target)]
    scope = f" of {listed(owners)}" if len(owners) < len(model.populations_and_hosts) else ""
    details = [f"a scatter {name}" for name in term.scatters()]
    details += [
        f"{name} fixed at {number(result.summary, model, name)} {quantity.unit}".rstrip()
        for name, quantity in (term.coefficients() | term.scatters()).items()
        if not model.is_free(name)
    ]
    if details:
        formula += f", with {listed(details)}"
    return f"We added {topic} to {_TARGETS[term.target]}{scope}: {formula}."


def _describe_linearised_selection(model: Model) -> str:
    """Name the one cut that the linearised likelihood models in each campaign. A parallax cut takes precedence."""
    limits = {"parallax_min": "a sharp lower limit on parallax", "mW_max": "a sharp faint limit on magnitude"}
    campaigns_by_limit: dict[str, list[str]] = {}
    for name, campaign in model.campaigns.items():
        limit = next((words for key, words in limits.items() if key in campaign.cuts), "no cut")
        campaigns_by_limit.setdefault(limit, []).append(name)
    by_limit = [f"{limit} in {listed(names)}" for limit, names in campaigns_by_limit.items()]
    return f"The likelihood's selection term allowed for {listed(by_limit)}."


def _describe_milky_way(model: Model) -> Iterator[str]:
    yield _LIKELIHOODS[model.likelihood]
    if model.likelihood == "linearised":
        yield _describe_linearised_selection(model)
    if model.likelihood == "forward" and not any(
        campaign.cuts or campaign.rules for campaign in model.campaigns.values()
    ):
        yield "The model had no cuts, so every star of the parent population was assumed to be selected."
    if model.likelihood == "conditional":
        is_uniform = model.distance_density == "galaxy" and model.galaxy.geometry == "volume"
        yield (
            "The distance prior was "
            f"{_HOST_PRIORS['volume'] if is_uniform else _DISTANCE_PRIORS[model.distance_density]}."
        )
    cuts = [cut for name in model.campaigns for cut in model.cuts_of(name) if not is_parallax_space(model)]
    cut_quantities = [cut.quantity for cut in cuts if model.likelihood == "forward" or cut.on.kind == "parallax"]
    words = {"mW": "magnitude", "logP": "period"}
    if quantities := [words.get(key, key.replace("_", " ")) for key in dict.fromkeys(cut_quantities)]:
        yield f"We allowed for cuts on {listed(quantities)}."
    fitted = fitted_parameters(model)

    def is_free_in_a_campaign(key: str) -> bool:
        names = model.settings.keys() & {f"{name}.{key}" for name in model.campaigns}
        return any(model.source_of(name) in fitted for name in names)

    is_free = {
        "a parallax offset": model.is_free("parallax_offset"),
        "a scale factor on the parallax errors": model.is_free("f_parallax"),
        "spatially correlated parallax errors": bool(model.sky_errors),
        "a scale factor on the metallicity errors": is_free_in_a_campaign("f_OH"),
        "the radial metallicity gradient": is_free_in_a_campaign("OH_gradient"),
        "the metallicities' trend with period": is_free_in_a_campaign("OH_period_slope"),
        "an outlier fraction (no star was clipped)": bool(model.outliers),
        "the intrinsic scatter": is_free_in_a_campaign("sigma_int"),
    }
    if inferred := [description for description, is_inferred in is_free.items() if is_inferred]:
        yield f"We also inferred {listed(inferred)}."
    for name, campaign in model.campaigns.items():
        if bend := campaign.OH_gradient_break:
            change = "an inferred" if model.is_free(f"{name}.OH_gradient_break") else "a fixed"
            yield f"The metallicity gradient of {name} changed by {change} amount beyond R = {bend.radius:g} kpc."
    if (sky := model.sky_errors) and sky.magnitude:
        yield f"The parallax errors' spatial pattern decorrelated over {sky.decorrelation:g} mag in {sky.magnitude}."
    if clusters := [name for name in model.campaigns if model.has_clusters(name)]:
        yield f"In {listed(clusters)}, the members of each cluster shared the cluster's distance and parallax."


def _describe_galaxies(result: Fitted) -> Iterator[str]:
    model = result.model
    if geometric := [
        f"{name} ({anchor.modulus:g} ± {anchor.modulus_err:.2g} mag)" for name, anchor in model.geometric.items()
    ]:
        yield f"We used geometric distance moduli for {listed(geometric)}."
    if free := [name for name, anchor in model.anchors.items() if not isinstance(anchor.modulus, float | str)]:
        yield f"The distance of {listed(free)} was a free parameter."
    allowances = {
        "a depth along the line of sight": [name for name, anchor in model.anchors.items() if anchor.depth is not None],
        "an outlier fraction": [name for name, anchor in model.anchors.items() if anchor.outliers],
        "a faint magnitude limit": [name for name in model.anchors if model.magnitude_cuts(name)],
    }
    if ladder := model.ladder:
        galaxies = ["the ladder's galaxies"]
        allowances["an outlier fraction"] += galaxies if ladder.hosts.outliers else []
        allowances["a faint magnitude limit"] += galaxies if ladder.hosts.cuts else []
        allowances["an inferred intrinsic scatter"] = galaxies if CEPHEID_SCATTER in model.parameters else []
    yield from (
        f"We allowed for {description} in {listed(names)}." for description, names in allowances.items() if names
    )
    if model.ladder and model.ladder.ground_offset is not None:
        yield "We added a photometric offset to the ground-based magnitudes."
    if model.ladder and (fitted := result.summary.get("ladder")):
        yield from _describe_indicators(model.ladder, fitted)


def _describe_indicators(ladder: Ladder, fitted: Json) -> Iterator[str]:
    for key, rows in fitted.get("indicators", {}).items():
        table = ladder.indicators[key]
        free = f", with the coefficients {listed(list(table.coefficients()))}" if table.coefficients() else ""
        if key == MODULI:
            yield (
                f"We used {rows['hosts']:,} published distance moduli, with errors shared by anchor, by calibration "
                f"and by host as in the H0 Distance Network{free}."
            )
        elif key == GROUPS:
            yield f"We tied the distances of {rows['hosts']:,} galaxies to those of their groups."
        else:
            yield (
                f"We added {rows['hosts']:,} {table.label} measurements in nearby galaxies and {rows['flow']:,} in the "
                f"Hubble flow{free}."
            )
    if light_curves := sum(fitted["light_curves"].values()):
        rows, unmodelled = "supernova light curves", ", selection on redshift and the supernovae's standardisation"
        if ladder.light_curves:
            rows, unmodelled = "supernovae", " and selection on redshift"
        yield (
            f"We jointly fitted {light_curves:,} {rows}, in {len(fitted['hosts'])} hosts and the Hubble flow. We took "
            f"the hosts as {_HOST_PRIORS[fitted['selection']]}. Individual peculiar velocities{unmodelled} were not "
            "modelled."
        )
    yield from _describe_light_curves(ladder.light_curves) if ladder.light_curves else ()
    for key, table in ladder.indicators.items():
        flow = ladder.flow_of(table)
        if key not in (MODULI, GROUPS) and (flow.velocity_noise or flow.velocity_correction != AS_TABULATED):
            correction = {AS_TABULATED: "as tabulated", "none": "in the CMB frame"}
            redshifts = correction.get(flow.velocity_correction, f"corrected by {flow.velocity_correction}")
            noise = f", with an error of {flow.velocity_noise:g} km/s" if flow.velocity_noise else ""
            yield f"The redshifts of the {table.label} were {redshifts}{noise}."
    yield with_minus_signs(f"The deceleration parameter was {'inferred' if ladder.infers_q0 else ladder.q0}.")


def _describe_light_curves(table: LightCurveModel) -> Iterator[str]:
    """Yield the sentences of a paper's methods on how the supernovae were standardised and selected."""
    terms = {
        "stretch": True,
        "its square": table.quadratic is not None,
        "colour": True,
        "a step in host mass": table.mass_step is not None,
        "a slope in host mass": table.mass_slope is not None,
        "offsets between surveys": any(survey.offset is not None for survey in table.surveys.values()),
    }
    outliers = ", and allowed for outliers" * bool(table.outliers)
    present = listed([term for term, is_present in terms.items() if is_present])
    yield f"We standardised the supernovae within the fit, for {present}{outliers}."
    if table.population:
        slope = ", with a slope of its own" * (table.delta_beta is not None)
        own = " The calibrators had a population of their own." * bool(table.calibrators)
        yield (
            "Their true stretches and intrinsic colours were Gaussian, and dust added an exponential "
            f"reddening{slope}.{own}"
        )
    else:
        yield "Their measured stretches and colours were taken as the regressors."
    if table.limits:
        yield "We modelled the selection of the Hubble flow, at each redshift, by a soft limit on the raw magnitude."


def _describe_inference(result: Fitted) -> Iterator[str]:
    model = result.model
    summary = result.summary
    priors = [
        f"{words} ({with_minus_signs(prior.in_words())} {model.units[name]})"
        for name, words in _PARAMETER_DESCRIPTIONS.items()
        if (prior := model.parameters.get(name)) and name in summary["parameters"]
    ]
    if priors:
        yield f"We set priors on {listed(priors)}."
    if functions := needed_functions(model):
        yield f"The simulations also included our custom selection rules or effects: {listed(list(functions))}."
    if summary["engine"] == "nuts":
        chains, draws = (summary["diagnostics"][key] for key in ("chains", "draws"))
        yield f"We sampled the posterior with NUTS (Hoffman & Gelman 2014), in {chains} chains of {draws:,} draws."
        if subsample := summary["diagnostics"].get("subsample"):
            yield (
                f"The chains used a weighted subsample of {subsample['stars']:,} stars with a quadratic control "
                "variate, and we checked their draws against the likelihood of all the stars."
            )
    else:
        reweighted = ", and reweighted its draws by the exact likelihood" * (summary["engine"] == "npe-reweighted")
        yield f"We estimated the posterior with a neural network trained on simulations{reweighted}."
    if (status := summary.get("model_check", {}).get("status", "not checked")) != "not checked":
        outcome = "no misfit" if status == "passed" else f"a {status}"
        yield f"A posterior predictive check against simulated catalogues found {outcome}."
    if consistency := summary.get("consistency"):
        if quantities := list(dict.fromkeys(half["split"] for half in consistency["halves"].values())):
            yield f"We split the sample in halves by {listed(quantities)}."
        yield consistency["rule"]
    if verdict.has_budget(summary):
        yield "The parameter shifts under alternative model choices were added to the systematic errors in quadrature."


def _sentences(result: Fitted) -> Iterator[str]:
    yield from _describe_sample(result)
    if result.model.campaigns:  # a network learns from the simulator, whichever likelihood its model names
        yield from _describe_milky_way(
            result.model if result.summary["engine"] == "nuts" else as_simulated(result.model)
        )
    yield from _describe_galaxies(result)
    yield from _describe_inference(result)


def _commands(result: Fitted, in_a_run: bool) -> Iterator[str]:
    summary = result.summary
    seed = summary["seed"]
    if in_a_run:
        folder = summary["engine"]
        yield command(f"run {folder}/catalogue.ecsv", model=f"{folder}/model.toml", seed=seed, out="again")
    elif summary["engine"] == "nuts":
        sampling = {key: summary["diagnostics"][key] for key in ("chains", "draws")}
        if summary["diagnostics"].get("subsample_declined"):
            sampling["no-subsample"] = ""
        yield command("fit catalogue.ecsv", model="model.toml", **sampling, seed=seed, out="again")
    else:
        yield command("train catalogue.ecsv", model="model.toml", rounds=1 + bool(summary.get("region")), out="trained")
        raw = {"no-reweight": ""} if summary["engine"] == "npe" else {}
        yield command("infer catalogue.ecsv", network="trained", seed=seed, out="again", **raw)
    if verdict.has_budget(summary):
        yield command("validate robustness again")


def how_to_repeat(result: Fitted, in_a_run: bool) -> Section:
    """Return the section with the commands that reproduce the result."""
    title = "To make this result again"
    if functions := needed_functions(result.model):
        return Section(title, f"The model uses your Python code ({listed(list(functions))}), so run your script again.")
    text = "In this folder, these commands give the same numbers to within their Monte Carlo error."
    return Section(title, text, commands="\n".join(_commands(result, in_a_run)))


def for_a_paper(
    result: Fitted, page_summary: Json, sentences: Iterable[str] = (), sources: Iterable[str] = ()
) -> tuple[Section, Section]:
    """Return the sections of methods and of sources for a fit, with any further `sentences` and `sources`.

    `page_summary` is the summary of the page that shows the sections. Its caveat opens the methods paragraph.
    """
    paragraph = " ".join(filter(None, [verdict.caveat(page_summary), *_sentences(result), *sentences]))
    cited = list(dict.fromkeys([*citations.sources_for(result), *sources]))
    return Section("Methods, to adapt for a paper", paragraph), Section("Sources to cite", items=cited)
