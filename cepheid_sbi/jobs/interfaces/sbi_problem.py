"""The inference problem in the form that the sbi package takes: a prior, a simulator and an observation."""

import warnings
from pathlib import Path

import numpy as np
from torch import Tensor

from cepheid_sbi.jobs.interfaces.inputs import Catalogues, each_catalogue, read_and_warn
from cepheid_sbi.jobs.simulate import design_like
from cepheid_sbi.networks import Network, load_network
from cepheid_sbi.reading import DataLike
from sbi_pipeline import bridge
from sbi_pipeline.compatibility import check_design
from sbi_pipeline.formats import FORMATS
from sbi_pipeline.neural_posterior import NeuralPosterior
from sbi_pipeline.simulations import Summariser
from simulator.catalogue import Batch
from simulator.design import Design, StarCounts, batch_of, make_design
from simulator.generation.mocks import batch_size, simulate
from simulator.generation.unaffected_errors import notes_on_errors
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.model.usage import simulated_parameters
from simulator.support.errors import InputError


class SbiProblem:
    """A prior, a simulator and observations for sbi. Get one from `sbi_problem`.

    Attributes
    ----------
    names : list of str
        The parameters, in the units of results, with M_W, b_W, Z_W and the parallax offset first.
    prior : torch.distributions.Distribution
        The training prior, with any error that the anchors' distances share.

    Examples
    --------
    >>> cs.sbi_problem("mw").names[:4]
    ['M_W', 'b_W', 'Z_W', 'parallax_offset']
    """

    def __init__(self, model: Model, design: Design, posterior: NeuralPosterior | None) -> None:
        self._model = model
        self._design = design
        self._posterior = posterior
        # The format is fixed, so that an estimator that a user has trained on these summaries stays valid.
        self._summariser = posterior.summariser if posterior else Summariser(model, FORMATS[2])
        self.prior = bridge.joint_prior(simulated_parameters(model), model)
        self.names = list(self.prior.priors)
        example = self._summariser.example(design)
        self._columns = (bridge.summaries_with_whitening(example) if posterior else example.table).shape[1]

    def _summaries(self, batch: Batch, design: Design) -> np.ndarray:
        if self._posterior:
            return bridge.summaries_with_whitening(self._posterior.summarise(batch, design))
        return self._summariser(design, batch).table

    def simulator(self, theta: Tensor) -> Tensor:
        """Simulate a catalogue for each row of parameters, and summarise it. `torch.manual_seed` seeds it.

        Parameters
        ----------
        theta : tensor
            Parameter values of shape (simulations, parameters), in the order of `names`. Large batches are much faster.

        Returns
        -------
        tensor
            Summary statistics of shape (simulations, summaries), with a row of NaN where too few stars pass the cuts.

        Raises
        ------
        InputError
            If `theta` has another number of columns.

        Examples
        --------
        >>> problem = cs.sbi_problem(model)
        >>> len(problem.simulator(problem.prior.sample((10,))))
        10
        """
        rows = np.atleast_2d(np.asarray(theta.detach().cpu() if isinstance(theta, Tensor) else theta, float))
        rng = bridge.rng_from_torch()
        if rows.shape[1:] != (len(self.names),):
            raise InputError(
                f"theta has the shape {rows.shape}. It needs a column for each of {', '.join(self.names)}."
            )
        x = np.full((len(rows), self._columns), np.nan, np.float32)
        size = batch_size(self._design)
        for start in range(0, len(rows), size):
            values = dict(zip(self.names, rows[start : start + size].T, strict=True))
            mocks = simulate(self._model, self._design, values, rng, covariates=True)
            if mocks.filled.any():
                x[start : start + size][mocks.filled] = self._summaries(mocks.only_filled().stars, self._design)
        return bridge.as_tensor(x)

    def observation(self, data: DataLike | Catalogues) -> Tensor:
        """Compute the summary statistics of one or more catalogues, in the form that `simulator` returns.

        Parameters
        ----------
        data : Catalogue, str, path, Table, DataFrame, MockBatch or list
            The stars, or "sh0es" for the real sample. A batch from `simulate_many`, or a list, gives a row for each.

        Returns
        -------
        tensor
            Summary statistics of shape (catalogues, summaries).

        Raises
        ------
        InputError
            If the catalogue's star counts, or under the conditional likelihood its stars, differ from the simulations'.

        Examples
        --------
        >>> cs.sbi_problem(model).observation(cs.simulate(model)).ndim
        2
        """
        rows = []
        for given in each_catalogue(data):
            catalogue = read_and_warn(given, self._model)
            check_design(self._model, self._design, catalogue)
            design = make_design(self._model, catalogue)
            rows.append(self._summaries(batch_of(catalogue, design), design))
        return bridge.as_tensor(np.vstack(rows))


def sbi_problem(
    source: ModelLike | Network, *, like: DataLike | None = None, stars: StarCounts | None = None
) -> SbiProblem:
    """Return the prior, simulator and summary statistics of a model or a trained network, for the sbi package.

    Parameters
    ----------
    source : Model, Network, str, path or dict
        A model in any form that `load_model` accepts, or a network or its folder. A network supplies its prior,
        survey design and summaries.
    like : Catalogue, str, path, Table or DataFrame, optional
        For a model only: a catalogue whose star counts and errors the simulations copy. A conditional model needs one.
    stars : dict, optional
        For a model only: star counts by population.

    Returns
    -------
    SbiProblem

    Raises
    ------
    InputError
        If a network is given with `like` or `stars`, or a conditional model without `like`.

    Examples
    --------
    >>> problem = cs.sbi_problem(network)
    >>> problem.prior.sample((3,)).shape
    torch.Size([3, 5])
    """
    if isinstance(source, Network) or (isinstance(source, str | Path) and Path(source, "network.json").is_file()):
        if like is not None or stars:
            raise InputError("A network brings its own design. Leave out like= and stars=.")
        posterior = load_network(source)._posterior  # type: ignore[arg-type]
        return SbiProblem(posterior.model, posterior.design, posterior)
    model = load_model(source).for_training()
    if model.likelihood == "conditional" and like is None:
        raise InputError("A conditional model simulates the parallaxes of given stars. Pass their catalogue as like=.")
    design = design_like(model, like, stars)
    for note in notes_on_errors(model, design):
        warnings.warn(note, stacklevel=2)
    return SbiProblem(model, design, None)
