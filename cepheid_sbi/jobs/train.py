"""Training a network."""

from pathlib import Path

import numpy as np

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.simulate import design_like
from cepheid_sbi.networks import Network
from cepheid_sbi.reading import DataLike
from sbi_pipeline import neural_posterior
from sbi_pipeline.network.training import Checkpoint
from simulator.design import Design, StarCounts
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.support.errors import MAX_SIMULATIONS, InputError, check_count

_DEFAULT_SIMULATIONS, _DEFAULT_WITH_ANCHORS = 300_000, 180_000


def train(
    data: DataLike | None = None,
    model: ModelLike = "baseline",
    *,
    simulations: int | None = None,
    epochs: int = 5,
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
        It lends its star counts and errors. Without it, those that the model states are used.
    model : Model, str, path or dict, default "baseline"
        Whatever `load_model` takes.
    simulations : int, optional
        To train on. The default is 300,000, or 180,000 with anchors.
    epochs : int, default 5
        Passes over the simulations.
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
        Or a GPU, such as "cuda:0".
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
    model, job = load_model(model), Job(seed, jobs, scheduler, checkpoint, device, progress)
    return train_for(model, design_like(model, data, stars, error_scale), simulations, epochs, job)


def train_for(model: Model, design: Design, simulations: int | None, epochs: int, job: Job) -> Network:
    if simulations is None:
        simulations = _DEFAULT_WITH_ANCHORS if model.anchors else _DEFAULT_SIMULATIONS
    check_count("The number of simulations", simulations, 500, MAX_SIMULATIONS)
    check_count("The number of epochs", epochs, 1, 10_000)
    if model.likelihood == "conditional" or any(np.isnan(e).any() for s in design.values() for e in s.errors.values()):
        raise InputError("A network needs the forward model, and a metallicity for every star. Use `fit` for this one.")
    changed = job.checkpoint and not neural_posterior.summaries_are_those_of_format_1(model, design)
    runner = job.runner("train", model, design, simulations, job.seed, *([neural_posterior.FORMAT] if changed else []))
    state = f"training-{epochs}"
    posterior = neural_posterior.train(
        model,
        design,
        simulations=simulations,
        epochs=epochs,
        seed=job.seed,
        device=job.device,
        run=runner,
        checkpoint=Checkpoint(runner.load(state), lambda chunk: runner.keep(state, chunk)),
        progress=job.show,
    )
    return Network(model, posterior)
