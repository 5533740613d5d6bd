from functools import partial

import numpy as np
import pytest
import torch
from pytorch_optimizer import SOAP

from sbi_pipeline.network.soap import Soap


def soap(weights, decay=0.02):
    optimiser = Soap([weights], decay)
    return lambda gradient, rate: optimiser.step([gradient], rate)


def adam(weights, decay=0.02):
    return stepping(weights, torch.optim.AdamW([weights], betas=(0.9, 0.99), weight_decay=decay))


def stepping(weights, optimiser):
    def step(gradient, rate):
        weights.grad, optimiser.param_groups[0]["lr"] = gradient, rate
        optimiser.step()

    return step


def after(gradients, method):
    step = method(weights := torch.zeros_like(gradients[0]))
    for gradient in gradients:
        step(gradient, 0.01)
    return weights


def normal(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("shape", [(7,), (200, 1)])
def test_with_no_axis_to_turn_it_is_adam(shape):
    gradients = normal(0, 50, *shape)
    np.testing.assert_allclose(after(gradients, soap), after(gradients[1:], adam), atol=1e-6)


@pytest.mark.parametrize("shape", [(5, 5), (130, 4), (3, 4, 5)])
def test_it_takes_the_steps_of_an_independent_soap(shape):
    def theirs(weights):
        options = {"betas": (0.9, 0.99), "precondition_frequency": 20, "max_precondition_dim": 128}
        return stepping(weights, SOAP([weights], weight_decay=0, **options))

    gradients = normal(0, 70, *shape)
    ours, plain, reference = (after(gradients, m) for m in (partial(soap, decay=0), partial(adam, decay=0), theirs))
    assert (ours - reference).abs().max() < 1e-5 and (plain - reference).abs().max() > 1e-2  # its QR is in float32


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_its_path_turns_with_the_problem_as_that_of_adam_does_not(axis):
    gradients = normal(0, 70, 3, 4, 5)
    rotation = torch.linalg.qr(normal(1, *[gradients.shape[1 + axis]] * 2))[0]

    def turned(array):
        return (array.movedim(axis - 3, -1) @ rotation).movedim(-1, axis - 3)

    gaps = [
        (after(turned(gradients), method) - turned(after(gradients, method))).abs().max() for method in (soap, adam)
    ]
    assert gaps[0] < 1e-9 and gaps[1] > 1e-3


def test_it_solves_an_ill_conditioned_regression_that_adam_leaves_unfinished():
    axes, truth = torch.linalg.qr(normal(0, 12, 12))[0], normal(1, 12, 4)
    batches = normal(2, 400, 64, 12) * torch.logspace(0, -2, 12) @ axes

    def error(method):
        step = method(weights := torch.zeros_like(truth), decay=0)
        for done, x in enumerate(batches):
            step(x.T @ x @ (weights - truth), 0.1 * (1 - done / len(batches)))
        return (weights - truth).norm() / truth.norm()

    assert error(soap) < 0.1 < error(adam)
