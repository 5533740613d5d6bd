"""Trains a network for neural posterior estimation, in one round or two."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.networks import Network
from cepheid_sbi.reading import DataLike, for_model
from sbi_pipeline import neural_posterior
from sbi_pipeline.formats import format_for
from sbi_pipeline.misspecification import MisspecificationTest
from sbi_pipeline.network.sbi_estimators import SBI_ESTIMATORS
from sbi_pipeline.network.training import Checkpoint
from sbi_pipeline.neural_posterior import NeuralPosterior
from sbi_pipeline.rounds import FIRST_ROUND_SHARE, truncation_region
from simulator.catalogue import Catalogue
from simulator.design import Design, StarCounts, batch_of, make_design
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.model.usage import has_effects
from simulator.support.errors import MAX_SIMULATIONS, InputError, check_count
from simulator.support.spelling import option

_DEFAULT_SIMULATIONS = 300_000
_DEFAULT_WITH_ANCHORS = 180_000
_DEFAULT_WITH_EFFECTS = 150_000  # user-defined effects disable most of the simulator's fast paths
_DEFAULT_IF_CONDITIONAL = 80_000  # also for a ladder of mixtures, whose pilot fit costs as much
_DEFAULT_WITH_LIGHT_CURVES = 40_000
_DEFAULT_WITH_BANDS = 20_000  # the pilot fit of the colours costs ten times as much as the rest
MIN_SIMULATIONS = 500


class Budget(NamedTuple):
    """The amount of training. With `simulations` None, the model's default number is used."""

    simulations: int | None
    epochs: int
    rounds: int
    sbi_estimator: str | None = None


def train(
    data: DataLike | None = None,
    model: ModelLike = "baseline",
    *,
    simulations: int | None = None,
    epochs: int = 5,
    rounds: int = 1,
    estimator: str | None = None,
    stars: StarCounts | None = None,
    error_scale: tuple[float, float] = (1.0, 1.0),
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Network:
    """Train a neural posterior on simulations of a survey.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame, optional
        A catalogue whose star counts and errors the simulations copy. By default the model's are used. The
        conditional likelihood requires a catalogue, and its network is valid only for those stars.
    model : Model, str, path or dict, default "baseline"
        A model in any form that `load_model` accepts.
    simulations : int, optional
        The number of training simulations. The default is 300,000, or 180,000 with anchors, 150,000 with effects,
        80,000 under the conditional likelihood or with outliers or a limit in a ladder, 40,000 with raw
        supernovae, and 20,000 in several bands.
    epochs : int, default 5
        Passes over the simulations.
    rounds : {1, 2}, default 1
        With 2, a pilot network locates the catalogue's posterior, and the final network is trained on the prior
        truncated to that region. That network is more accurate for the same time, and refuses catalogues outside it.
    estimator : {"mdn", "maf", "nsf"}, optional
        Train one of sbi's density estimators on the same summaries and targets, in place of this package's own.
    stars : dict, optional
        Counts by population. A range, as in `{"C22": (10, 500)}`, makes one network serve many catalogues.
    error_scale : (float, float), default (1, 1)
        Train over this range of factors on the errors.
    seed : int, default 0
        The same seed gives the same answer.
    jobs : int, default 1
        Worker processes of a local Dask cluster. 1 uses threads and no cluster.
    scheduler : str, optional
        The address of your own Dask cluster.
    checkpoint : str or path, optional
        A folder in which finished work is kept, so that an interrupted call resumes.
    device : str, default "cpu"
        The device to compute on: "cpu", or a GPU such as "cuda:0".
    progress : bool, default True
        Show progress on standard error.

    Returns
    -------
    Network

    Raises
    ------
    InputError
        If the model has no free parameter, or most draws from its prior cannot fill a catalogue.

    Examples
    --------
    >>> rough = cs.train(None, model, simulations=1000, epochs=1, progress=False)
    >>> rough.summary["training"]["simulations"]
    1000
    """
    model = load_model(model)
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    catalogue = None if data is None else for_model(data, model)
    return train_for(
        model,
        make_design(model, catalogue, stars, error_scale),
        catalogue,
        Budget(simulations, epochs, rounds, estimator),
        job,
    )


def default_simulations(model: Model) -> int:
    if model.bands:
        return _DEFAULT_WITH_BANDS
    if model.ladder and model.ladder.light_curves:
        return _DEFAULT_WITH_LIGHT_CURVES
    if model.likelihood == "conditional" or (model.ladder and not model.ladder.hosts.is_gaussian):
        return _DEFAULT_IF_CONDITIONAL
    if has_effects(model):
        return _DEFAULT_WITH_EFFECTS
    return _DEFAULT_WITH_ANCHORS if model.anchors or model.ladder else _DEFAULT_SIMULATIONS


def train_for(model: Model, design: Design, catalogue: Catalogue | None, budget: Budget, job: Job) -> Network:
    """Train a network for a survey design. A second round truncates the prior around the posterior of `catalogue`."""
    is_conditional = model.likelihood == "conditional"
    simulations, epochs, rounds, sbi_estimator = budget
    if sbi_estimator not in (None, *SBI_ESTIMATORS):
        raise InputError(f"There is no estimator {sbi_estimator!r}. Choose from {', '.join(SBI_ESTIMATORS)}.")
    if simulations is None:
        simulations = default_simulations(model)
    check_count("The number of simulations", simulations, MIN_SIMULATIONS, MAX_SIMULATIONS)
    check_count("The number of epochs", epochs, 1, 10_000)
    check_count("The number of rounds", rounds, 1, 2)
    if catalogue is None and (is_conditional or rounds == 2):
        raise InputError(
            "Give the catalogue too: a conditional model, or a second round, makes a network for its stars."
        )
    if is_conditional and any(sample.error_scale != (1, 1) for sample in design.values()):
        raise InputError(f"A conditional model keeps its stars' own errors. Leave out {option('error-scale')}.")
    if not is_conditional and any(np.isnan(e).any() for sample in design.values() for e in sample.errors.values()):
        raise InputError(
            'A forward network needs a metallicity for every star. Drop the stars with none, or use "conditional".'
        )
    if rounds == 1 or catalogue is None:
        return Network(model, _train_round(model, design, simulations, epochs, sbi_estimator, job))
    pilot_simulations = max(int(FIRST_ROUND_SHARE * simulations), MIN_SIMULATIONS)
    region = {}
    pilot = _train_round(model, design, pilot_simulations, epochs, sbi_estimator, job)
    observed = make_design(model, catalogue)
    summaries = pilot.summarise(batch_of(catalogue, observed), observed)
    if not pilot.misfit(summaries)[1]:  # the pilot's draws are meaningless if the misspecification test fails
        draws = pilot.sample(summaries, 50_000, job.stream("first round"))
        region = dict(truncation_region(model, {name: values[:, 0] for name, values in draws.items()}))
    # The misspecification test asks whether the model can produce the catalogue, so it keeps the untruncated prior.
    final = _train_round(
        model.narrowed_to(region),
        design,
        max(simulations - pilot_simulations, MIN_SIMULATIONS),
        epochs,
        sbi_estimator,
        job,
        pilot.misspecification_test,
    )
    return Network(model, final, region)


def _train_round(
    model: Model,
    design: Design,
    simulations: int,
    epochs: int,
    sbi_estimator: str | None,
    job: Job,
    misspecification_test: MisspecificationTest | None = None,
) -> NeuralPosterior:
    format = format_for(model, sbi_estimator)
    runner = job.runner("train", model, design, simulations, job.seed, format.number, *filter(None, [sbi_estimator]))
    checkpoint_key = f"training-{epochs}"
    return neural_posterior.train(
        model,
        design,
        simulations=simulations,
        epochs=epochs,
        seed=job.seed,
        device=job.device,
        run=runner,
        checkpoint=Checkpoint(runner.load(checkpoint_key), lambda chunk: runner.keep(checkpoint_key, chunk)),
        progress=job.show,
        format=format,
        misspecification_test=misspecification_test,
        sbi_estimator=sbi_estimator,
    )
