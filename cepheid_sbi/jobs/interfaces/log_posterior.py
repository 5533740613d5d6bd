"""The exact log posterior as a function for other samplers, and as a numpyro model."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import ArrayLike
from numpyro import distributions
from scipy.special import ndtri

from cepheid_sbi.execution.runner import Job
from cepheid_sbi.jobs.common.exact import ExactAnalysis
from cepheid_sbi.jobs.interfaces.inputs import read_and_warn
from cepheid_sbi.reading import DataLike
from likelihood.density.tractability import require_likelihood
from likelihood.numerics.compilation import float64_settings
from simulator.catalogue import Catalogue
from simulator.model.description import Model
from simulator.model.file import ModelLike, load_model
from simulator.model.priors import Prior
from simulator.model.usage import emulated_campaigns
from simulator.physics import Array, Number
from simulator.support.errors import InputError


class LogPosterior:
    """ln(prior × likelihood) as a function of a vector of parameters. Get one from `log_posterior`, and call it.

    It is −∞ outside the prior. JAX can trace it and take its gradient, so blackjax can use it too.

    Attributes
    ----------
    names : list of str
        The parameters, in the units of results. A model with [sky_errors] ends in `sky_1`, `sky_2` and so on, the
        standard normal amplitudes of the sky error modes. A ladder whose stars have outliers, a limit or an inferred
        scatter ends in `GALAXY.mu_offset`: each free modulus minus the mean modulus of that galaxy's stars, in mag.

    Examples
    --------
    >>> density = cs.log_posterior(cs.simulate(model), model)
    >>> density([-5.9, -3.3, -0.2, -14.0, 0.06]) > density([-5.0, -3.3, -0.2, -14.0, 0.06])
    True
    """

    def __init__(self, model: Model, catalogue: Catalogue) -> None:
        self._exact = ExactAnalysis(model, catalogue, Job(progress=False))
        likelihood = self._exact.likelihood
        self._priors = likelihood.priors | dict.fromkeys(likelihood.latents, Prior(normal=(0, 1)))
        self.names = list(self._priors)
        self._low, self._high = np.transpose([prior.bounds for prior in self._priors.values()])
        self._mean, self._sd = np.transpose([prior.normal or (0, np.inf) for prior in self._priors.values()])
        self._normalisation = sum(prior.log_normalisation for prior in self._priors.values())

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle only the model and catalogue, because compiled code cannot be sent to a pool's workers."""
        return LogPosterior, (self._exact.model, self._exact.catalogue)

    def _validate(self, vector: ArrayLike) -> Array:
        array = vector if isinstance(vector, jax.core.Tracer) else np.asarray(vector, float)
        if array.shape != (len(self.names),):
            raise InputError(
                f"The vector has the shape {array.shape}. It needs one value each for {', '.join(self.names)}."
            )
        return array

    def _log_prior(self, vector: Array) -> Array:
        where = jnp.where if isinstance(vector, jax.core.Tracer) else np.where
        density = -(((vector - self._mean) / self._sd) ** 2).sum() / 2 - self._normalisation
        return where(((self._low <= vector) & (vector <= self._high)).all(), density, -np.inf)

    def _value_and_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        with float64_settings():
            value, gradient = self._exact.likelihood.value_and_gradient(vector, self._exact.data)
        return float(np.nan_to_num(float(value), nan=-np.inf, neginf=-np.inf)), np.asarray(gradient)

    @cached_property
    def _traceable_log_likelihood(self) -> Callable[[Array], Array]:
        """The log-likelihood as a JAX-differentiable function, computed in float64 whatever the caller's precision."""

        def value_and_gradient(vector: Array) -> tuple[Array, Array]:
            with float64_settings():
                # The bounds are copied because JAX caches the precision in which it first saw an array.
                clipped = jnp.clip(vector.astype(jnp.float64), self._low.copy(), self._high.copy())
                value, gradient = jax.value_and_grad(self._exact.likelihood.log_likelihood)(clipped, self._exact.data)
                return value.astype(vector.dtype), gradient.astype(vector.dtype)

        def with_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = value_and_gradient(*primals)
            return value, gradient @ tangents[0]

        traced = jax.custom_jvp(lambda vector: value_and_gradient(vector)[0])
        traced.defjvp(with_tangent)
        return traced

    def __call__(self, vector: ArrayLike) -> Number:
        log_prior = self._log_prior(vector := self._validate(vector))
        if isinstance(vector, jax.core.Tracer):
            return log_prior + self._traceable_log_likelihood(vector)
        return float(log_prior + self._value_and_gradient(vector)[0]) if np.isfinite(log_prior) else -np.inf

    def log_likelihood(self, vector: ArrayLike) -> Number:
        """Evaluate the log-likelihood without the prior, as a nested sampler needs.

        Parameters
        ----------
        vector : array
            The parameters, in the order of `names`.

        Returns
        -------
        float
            The natural logarithm of the likelihood.

        Examples
        --------
        >>> density, vector = cs.log_posterior(cs.simulate(model), model), [-5.9, -3.3, -0.2, -14.0, 0.06]
        >>> round(density(vector) - density.log_likelihood(vector), 1)
        -2.2
        """
        vector = self._validate(vector)
        return (
            self._traceable_log_likelihood(vector)
            if isinstance(vector, jax.core.Tracer)
            else self._value_and_gradient(vector)[0]
        )

    def gradient(self, vector: ArrayLike) -> np.ndarray:
        """Return the gradient of the log posterior.

        Parameters
        ----------
        vector : array
            The parameters, in the order of `names`, and inside the prior.

        Returns
        -------
        array
            The derivative with respect to each parameter.

        Examples
        --------
        >>> cs.log_posterior(cs.simulate(model), model).gradient([-5.9, -3.3, -0.2, -14.0, 0.06]).shape
        (5,)
        """
        point = self._validate(vector)
        return self._value_and_gradient(point)[1] - (point - self._mean) / self._sd**2

    def prior_transform(self, unit: ArrayLike) -> np.ndarray:
        """Map a point of the unit cube to the parameter values at those quantiles of the priors.

        Parameters
        ----------
        unit : array
            Numbers between 0 and 1, with the parameters along the last axis.

        Returns
        -------
        array
            The parameter values, with the shape of `unit`.

        Examples
        --------
        >>> cs.log_posterior(cs.simulate(model), model).prior_transform([0.5] * 5)[:3]
        array([-5.9, -3.3, -0.2])
        """
        scores = np.moveaxis(ndtri(np.asarray(unit, float)), -1, 0)
        return np.stack([p.from_normal(s) for p, s in zip(self._priors.values(), scores, strict=True)], axis=-1)


def log_posterior(data: DataLike, model: ModelLike = "baseline") -> LogPosterior:
    """Return a model's exact log posterior density, for emcee, a nested sampler or blackjax.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame
        The stars, or "sh0es" for the real sample.
    model : Model, str, path or dict, default "baseline"
        A model in any form that `load_model` accepts.

    Returns
    -------
    LogPosterior

    Raises
    ------
    InputError
        If the catalogue does not suit the model, or the model has no exact likelihood.

    Examples
    --------
    >>> cs.log_posterior(cs.simulate(model), model).names
    ['M_W', 'b_W', 'Z_W', 'parallax_offset', 'C27.sigma_int']
    """
    model = load_model(model)
    require_likelihood(model)
    for name in emulated_campaigns(model):
        raise InputError(
            f"The detection probability under the rules of {name} is emulated only near the posterior, so its density "
            "is not safe for another sampler. Use fit, which checks the emulator."
        )
    return LogPosterior(model, read_and_warn(data, model))


def as_distribution(prior: Prior) -> distributions.Distribution:
    """Return a prior as a numpyro distribution."""
    if not prior.normal:
        return distributions.Uniform(*prior.bounds)
    return distributions.TruncatedNormal(*prior.normal, low=prior.low, high=prior.high)


def to_numpyro(data: DataLike, model: ModelLike = "baseline") -> Callable[[], dict[str, Array]]:
    """Return a model's exact posterior as a numpyro model, to which you can add terms of your own.

    Parameters
    ----------
    data : Catalogue, str, path, Table or DataFrame
        The stars, or "sh0es" for the real sample.
    model : Model, str, path or dict, default "baseline"
        A model in any form that `load_model` accepts.

    Returns
    -------
    function
        It takes no arguments, has a sample site for each parameter, and returns their values by name.

    Raises
    ------
    InputError
        If the catalogue does not suit the model, or the model has no exact likelihood.

    Examples
    --------
    >>> import numpyro
    >>> cepheids = cs.to_numpyro(cs.simulate(model), model)
    >>> def with_my_constraint():
    ...     numpyro.sample("mine", numpyro.distributions.Normal(cepheids()["M_W"], 0.02), obs=-5.88)
    >>> list(numpyro.handlers.trace(numpyro.handlers.seed(with_my_constraint, 0)).get_trace())[-2:]
    ['log_likelihood', 'mine']
    """
    density = log_posterior(data, model)

    def cepheids() -> dict[str, Array]:
        values = {name: numpyro.sample(name, as_distribution(prior)) for name, prior in density._priors.items()}
        numpyro.factor("log_likelihood", density.log_likelihood(jnp.stack(list(values.values()))))
        return values

    return cepheids
