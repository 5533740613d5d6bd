"""One mock catalogue."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cepheid_sbi.reading import for_model
from simulator.catalogue import Catalogue
from simulator.design import Design, StarCounts, make_design
from simulator.galaxy.dust import describe_dust
from simulator.generation import mocks
from simulator.model.description import Model
from simulator.model.file import load_model
from simulator.support.errors import InputError
from simulator.support.tasks import stream


def design_like(
    model: Model, data: Any, stars: StarCounts | None, error_scale: tuple[float, float] = (1.0, 1.0)
) -> Design:
    """The design of `data` if there is any, and else the one that the model states."""
    return make_design(model, None if data is None else for_model(data, model), stars, error_scale)


def simulate(
    model: Any = "baseline",
    *,
    stars: Mapping[str, int] | None = None,
    truth: Mapping[str, float] | None = None,
    like: Any = None,
    seed: int = 0,
) -> Catalogue:
    """A mock at the model's fiducial values, overridden by `truth`. `like` lends its star counts and errors."""
    model, rng = load_model(model), stream(seed, "mock")
    design = design_like(model, like, stars)
    made = mocks.simulate(model, design, mocks.at_truth(model, truth or {}, 1, rng), rng, count=1)
    if not made.filled[0]:
        found = ", ".join(f"{stars['valid'].sum()} in {name}" for name, stars in made.stars.items())
        raise InputError(f"At this truth almost no star passes the cuts (found {found}). Change --truth or the cuts.")
    catalogue = made.catalogue(0)
    notes = [f"A mock catalogue, made with seed {seed}."]
    notes += [describe_dust(model.dust, catalogue["l"], catalogue["b"])] if model.dust else []
    return replace(catalogue, notes=tuple(notes))
