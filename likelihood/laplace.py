"""The Laplace approximation of a posterior, and how it changes when linear terms are added to the model.

One compiled gradient serves every added term, because it is taken with respect to a shift of each Milky Way star's
absolute magnitude, parallax offset and metallicity. A term is then only a column of such shifts.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, get_args

import jax
import numpy as np
from scipy import sparse

from likelihood.density.exact import Data, Likelihood
from likelihood.numerics.blocks import MAX_UNBLOCKED
from likelihood.numerics.compilation import Compiled, Tree, in_float64
from likelihood.posterior import ExactPosterior
from likelihood.sampling.mode import laplace
from simulator.catalogue import Catalogue, Stars, with_kept
from simulator.components.photometry import METALLICITY_SHIFT
from simulator.design import make_design
from simulator.model.description import Model
from simulator.model.terms.term import Target
from simulator.physics import Array, Number

Shifted = Literal[Target, "true metallicity"]  # the target "metallicity" is the measured one

_TARGETS: tuple[Shifted, ...] = get_args(Shifted)
_SHIFT_COLUMNS: dict[Target, str] = {"magnitude": "magnitude shift", "parallax_offset": "parallax offset shift"}
_MODE_TOLERANCE = 1.0  # the largest squared Mahalanobis distance from the mode that counts as converged
_STEP = 1e-5  # the finite-difference step, in coordinates that are scaled by the priors

# What one prior standard deviation of a coefficient adds to each star, by campaign and target.
AddedColumn = Mapping[tuple[str, Shifted], Number]


class AddedTerms(NamedTuple):
    """The log posterior of added coefficients δ to second order about δ = 0, with the model's parameters marginalised.

    Without the prior of δ, the expansion is `score` · δ − δ · `information` · δ / 2.
    The parameters move by `response` @ δ.
    """

    score: np.ndarray
    information: np.ndarray
    response: np.ndarray  # (parameters, coefficients)

    def only(self, kept: Sequence[int]) -> "AddedTerms":
        """Return the expansion with every coefficient outside `kept` fixed at zero."""
        return AddedTerms(self.score[kept], self.information[np.ix_(kept, kept)], self.response[:, kept])

    def marginalised(self, freed: Sequence[int]) -> "AddedTerms":
        """Return the expansion with the coefficients `freed` marginalised under standard normal priors."""
        precision = self.information[np.ix_(freed, freed)] + np.eye(len(freed))
        regression = np.linalg.solve(precision, self.information[freed])
        return AddedTerms(
            self.score - self.score[freed] @ regression,
            self.information - self.information[:, freed] @ regression,
            self.response - self.response[:, freed] @ regression,
        )


def _remaining_step(covariance: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return the Newton step that remains after a search for the mode, or zero if the search ended far away."""
    step = -covariance @ gradient
    return step * (-step @ gradient < _MODE_TOLERANCE)


def _with_shift_terms(model: Model) -> Model:
    """Return the model with an added term, of coefficient 1, for each column of per-star shifts."""
    targets = [target for target in _SHIFT_COLUMNS if target == "magnitude" or model.single_stars]
    terms = {
        _SHIFT_COLUMNS[target]: {"column": _SHIFT_COLUMNS[target], "adds_to": target, "coefficient": 1.0}
        for target in targets
    }
    return model.replace({"terms": terms})


class ShiftedPotential:
    """Minus the log posterior, as a function of the sampler's coordinates and of shifts to each Milky Way star.

    The model has the conditional likelihood. Stars that the mask `counted` leaves out still shape the distance prior.
    """

    def __init__(
        self, model: Model, catalogue: Catalogue, device: str = "cpu", counted: np.ndarray | None = None
    ) -> None:
        self.model = model.without_truths()
        model = _with_shift_terms(model)
        self.catalogue = with_kept(catalogue, dict.fromkeys(_SHIFT_COLUMNS.values(), np.zeros(len(catalogue))))
        likelihood = Likelihood(model, make_design(model, self.catalogue), device)
        self.posterior = ExactPosterior(likelihood)
        self.device = likelihood.device
        self.data = likelihood.prepare(self.catalogue, counted)
        self._constants = self.posterior.coordinates.constants_for(self.catalogue)
        self._slots: dict[str, slice] = {}  # each campaign's positions among all the padded stars
        stars = 0
        for name in model.campaigns:
            self._slots[name] = slice(stars, stars := stars + len(self.data[name]["valid"]))
        self.no_shifts = np.zeros((len(_TARGETS), stars))
        self._compiled = Compiled(jax.value_and_grad(self._potential, (0, 1), has_aux=True), self.device)

    def _potential(self, x: Array, shifts: Array, constants: Stars, data: Data) -> tuple[Array, Array]:
        """Return minus the log posterior at the coordinates `x`, and the named parameters there."""
        likelihood = self.posterior.likelihood
        vector, log_prior = self.posterior.to_parameters(x, constants)
        Z_W = likelihood.values(vector, data)["Z_W"]
        shifted = dict(data)
        for name, slots in self._slots.items():
            magnitude, parallax_offset, measured, true = shifts[:, slots]
            shifted[name] = data[name] | {
                _SHIFT_COLUMNS["magnitude"]: magnitude + Z_W * true,
                _SHIFT_COLUMNS["parallax_offset"]: parallax_offset,
                "OH": data[name]["OH"] - measured - true,
                METALLICITY_SHIFT: true,
            }
        log_likelihood = likelihood.log_likelihood(vector, shifted, (*_SHIFT_COLUMNS.values(), "OH", METALLICITY_SHIFT))
        return -log_prior - log_likelihood, vector[: len(self.posterior.names)]

    @in_float64
    def __call__(self, x: np.ndarray, shifts: np.ndarray) -> Tree:
        """Return the potential, its gradients in `x` and in the flattened `shifts`, and the named parameters."""
        (potential, parameters), (gradient, shift_gradient) = self._compiled(x, shifts, self._constants, self.data)
        return float(potential), np.asarray(gradient), np.asarray(shift_gradient).ravel(), np.asarray(parameters)

    def map(self, function: Callable[[Tree], Tree], items: Iterable[Tree]) -> Iterable[Tree]:
        """Apply a function that evaluates this potential to each item, on threads if the stars are many."""
        if self.no_shifts.shape[1] <= MAX_UNBLOCKED:
            return map(function, items)
        return self.posterior.likelihood.map_on_threads(function, ((item,) for item in items))

    def compile(self) -> None:
        self(np.zeros(len(self.posterior.names) + self.posterior.latents), self.no_shifts)

    def shifts_of(self, column: AddedColumn) -> np.ndarray:
        """Return an added column as shifts of shape (targets, padded stars)."""
        shifts = self.no_shifts.copy()
        for (name, target), amounts in column.items():
            shifts[_TARGETS.index(target), self._slots[name]][: self.catalogue.counts[name]] = amounts
        return shifts


class Laplace:
    """The Laplace approximation of a `ShiftedPotential`. The search for the mode starts from any `known` values.

    `mean` and `covariance` refer to the parameters `names`, and `values` holds every model value at the mean.
    """

    def __init__(self, potential: ShiftedPotential, known: Mapping[str, float] | None = None) -> None:
        self.model = potential.model
        self.names = potential.posterior.names
        self._potential = potential
        self._no_shifts = potential.no_shifts
        start = potential.posterior.problem(potential.catalogue, potential.data, known).start
        self._x, self._covariance = laplace(lambda x: self._potential(x, self._no_shifts)[:2], start, potential.map)
        _, self._gradient, self._shift_gradient, _ = self._potential(self._x, self._no_shifts)
        self._jacobian = self._jacobian_at(self._x)
        self.converged = bool(self._gradient @ self._covariance @ self._gradient < _MODE_TOLERANCE)
        remaining_step = _remaining_step(self._covariance, self._gradient)
        self.mean = self._potential(self._x + remaining_step, self._no_shifts)[3]
        self.covariance = self._jacobian @ self._covariance @ self._jacobian.T
        self.values = self.model.values(dict(zip(self.names, self.mean.tolist(), strict=True)))

    def _jacobian_at(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of the named parameters with respect to the coordinates, by finite differences."""
        steps = _STEP * np.eye(len(self.names), len(x))  # the latents come last, and move no named parameter
        centre, *moved = (self._potential(point, self._no_shifts)[3] for point in (x, *(x + steps)))
        return (np.array(moved) - centre).T @ steps / _STEP**2

    def refitted(
        self, columns: Sequence[AddedColumn], start: Number = 0.0
    ) -> tuple[AddedTerms, np.ndarray, np.ndarray]:
        """Find the mode with a new coefficient for each of `columns`, each under a standard normal prior.

        The new coefficients start at `start`. Return the expansion about the mode, and the mean and
        covariance of the named parameters at the mode.
        """
        shifts = np.array([self._potential.shifts_of(column) for column in columns])
        size = len(self._x)

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            added = point[size:]
            potential, gradient, shift_gradient, parameters = self._potential(
                point[:size], np.tensordot(added, shifts, 1)
            )
            added_gradient = shifts.reshape(len(added), -1) @ shift_gradient + added
            return potential + added @ added / 2, np.append(gradient, added_gradient), parameters

        point = np.append(self._x, np.broadcast_to(start, len(columns)))
        point[:size] -= self._covariance @ evaluate(point)[1][:size]
        point = min(
            point, np.pad(self._x, (0, len(columns))), key=lambda point: np.nan_to_num(evaluate(point)[0], nan=np.inf)
        )
        mode, covariance = laplace(lambda point: evaluate(point)[:2], point, self._potential.map)
        mode = mode + _remaining_step(covariance, evaluate(mode)[1])
        precision = np.linalg.inv(covariance[size:, size:])
        jacobian = self._jacobian_at(mode[:size])
        response = jacobian @ covariance[:size, size:] @ precision
        expansion = AddedTerms(precision @ mode[size:], precision - np.eye(len(columns)), response)
        return expansion, evaluate(mode)[2], jacobian @ covariance[:size, :size] @ jacobian.T

    def expansion_in(self, columns: Sequence[AddedColumn]) -> AddedTerms:
        """Expand the log posterior in a new coefficient for each of `columns`, at the cost of one gradient each."""
        if not columns:
            return AddedTerms(np.zeros(0), np.zeros((0, 0)), np.zeros((len(self.names), 0)))
        design = sparse.vstack(
            [sparse.csr_array(self._potential.shifts_of(column).reshape(1, -1)) for column in columns]
        )

        def derivatives(column: AddedColumn) -> tuple[np.ndarray, np.ndarray]:
            _, gradient, shift_gradient, _ = self._potential(self._x, _STEP * self._potential.shifts_of(column))
            return (gradient - self._gradient) / _STEP, design @ (shift_gradient - self._shift_gradient) / _STEP

        cross_hessian, curvature = map(np.column_stack, zip(*self._potential.map(derivatives, columns), strict=True))
        response = -self._covariance @ cross_hessian
        score = -(design @ self._shift_gradient) - self._gradient @ response
        return AddedTerms(score, (curvature + curvature.T) / 2 + cross_hessian.T @ response, self._jacobian @ response)
