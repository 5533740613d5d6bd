"""Training a network."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from cepheid_sbi.execution.runner import Job, Runner
from cepheid_sbi.networks import Network
from cepheid_sbi.reading import DataLike, for_model
from sbi_pipeline import neural_posterior
from sbi_pipeline.formats import FORMATS, Format, format_for
from sbi_pipeline.misspecification import MisspecificationTest
from sbi_pipeline.network.training import Checkpoint
from sbi_pipeline.neural_posterior import NeuralPosterior
from sbi_pipeline.rounds import FIRST_ROUND_SHARE, region_of
from simulator.catalogue import Catalogue
from simulator.design import Design, StarCounts, batch_of, make_design
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.model.usage import has_effects
from simulator.support.errors import MAX_SIMULATIONS, InputError, check_count
from simulator.support.spelling import option

_DEFAULT_SIMULATIONS = 300_000
_DEFAULT_WITH_ANCHORS = 180_000
_DEFAULT_WITH_EFFECTS = 150_000  # which leave the simulator few of its shortcuts
_DEFAULT_IF_CONDITIONAL = 80_000
_FEWEST = 500


class Budget(NamedTuple):
    simulations: int | None
    epochs: int
    rounds: int


def train(
    data: DataLike | None = None,
    model: ModelLike = "baseline",
    *,
    simulations: int | None = None,
    epochs: int = 5,
    rounds: int = 1,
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
        It lends its star counts and errors. Without it, those that the model states are used. Under the conditional
        likelihood it is needed, and the network is for its stars.
    model : Model, str, path or dict, default "baseline"
        Whatever `load_model` takes.
    simulations : int, optional
        To train on. The default is 300,000: 180,000 with anchors, 150,000 with effects, and 80,000 if conditional.
    epochs : int, default 5
        Passes over the simulations.
    rounds : {1, 2}, default 1
        With 2, a first and rough network finds the catalogue's part of the prior, and the real one is trained on
        that part alone. It is more accurate for the same time, and refuses catalogues that lie outside it.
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
    model = load_model(model)
    job = Job(seed, jobs, scheduler, checkpoint, device, progress)
    catalogue = None if data is None else for_model(data, model)
    return train_for(
        model, make_design(model, catalogue, stars, error_scale), catalogue, Budget(simulations, epochs, rounds), job
    )


def _default_simulations(model: Model) -> int:
    if model.likelihood == "conditional":
        return _DEFAULT_IF_CONDITIONAL
    if has_effects(model):
        return _DEFAULT_WITH_EFFECTS
    return _DEFAULT_WITH_ANCHORS if model.anchors or model.ladder else _DEFAULT_SIMULATIONS


def train_for(model: Model, design: Design, catalogue: Catalogue | None, budget: Budget, job: Job) -> Network:
    is_conditional = model.likelihood == "conditional"
    (simulations, epochs, rounds) = budget
    if simulations is None:
        simulations = _default_simulations(model)
    check_count("The number of simulations", simulations, _FEWEST, MAX_SIMULATIONS)
    check_count("The number of epochs", epochs, 1, 10_000)
    check_count("The number of rounds", rounds, 1, 2)
    if catalogue is None and (is_conditional or rounds == 2):
        raise InputError(
            "Give the catalogue too: a conditional model, or a second round, makes a network for its stars."
        )
    if is_conditional and any(sample.error_scale != (1, 1) for sample in design.values()):
        raise InputError(f"A conditional model keeps its stars' own errors. Leave out {option('error-scale')}.")
    if not is_conditional and any(np.isnan(e).any() for sample in design.values() for e in sample.errors.values()):
        raise InputError('A forward network needs a metallicity for every star. Leave those out, or use "conditional".')
    # A training that the first release left unfinished is finished as it was begun, in one round.
    if (left := job.runner("train", model, design, simulations, job.seed)).has_begun:
        return Network(model, _trained(model, design, simulations, epochs, job, left, FORMATS[1]))
    if rounds == 1 or catalogue is None:
        return Network(model, _one_round(model, design, simulations, epochs, job))
    first = max(int(FIRST_ROUND_SHARE * simulations), _FEWEST)
    region = {}
    rough = _one_round(model, design, first, epochs, job)
    observed = make_design(model, catalogue)
    summaries = rough.summarise(batch_of(catalogue, observed), observed)
    if not rough.misfit(summaries)[1]:  # of a catalogue that sets off the alarm, its draws say nothing
        draws = rough.sample(summaries, 50_000, job.stream("first round"))
        region = dict(region_of(model, {name: values[:, 0] for name, values in draws.items()}))
    # The alarm asks whether the model can make such a catalogue, so it keeps to the whole prior.
    second = _one_round(model.narrowed_to(region), design, max(simulations - first, _FEWEST), epochs, job, rough.alarm)
    return Network(model, second, region)


def _one_round(
    model: Model, design: Design, simulations: int, epochs: int, job: Job, alarm: MisspecificationTest | None = None
) -> NeuralPosterior:
    format = format_for(model)
    runner = job.runner("train", model, design, simulations, job.seed, format.number)
    return _trained(model, design, simulations, epochs, job, runner, format, alarm)


def _trained(
    model: Model,
    design: Design,
    simulations: int,
    epochs: int,
    job: Job,
    runner: Runner,
    format: Format,
    alarm: MisspecificationTest | None = None,
) -> NeuralPosterior:
    state = f"training-{epochs}"
    return neural_posterior.train(
        model,
        design,
        simulations=simulations,
        epochs=epochs,
        seed=job.seed,
        device=job.device,
        run=runner,
        checkpoint=Checkpoint(runner.load(state), lambda chunk: runner.keep(state, chunk)),
        progress=job.show,
        format=format,
        alarm=alarm,
    )
