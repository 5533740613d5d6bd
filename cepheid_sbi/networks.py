"""Training a network, and keeping it as safetensors and JSON. Loading one never runs code from a file."""

import tomllib
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch

from cepheid_sbi.execution.progress import display
from cepheid_sbi.execution.runner import Runner, job_key
from cepheid_sbi.jobs.simulate import design_like
from cepheid_sbi.results import with_functions
from cepheid_sbi.storage import folders
from sbi_pipeline import neural_posterior
from sbi_pipeline.alarm import Alarm
from sbi_pipeline.network.estimator import Estimator, Layout
from sbi_pipeline.network.training import Checkpoint
from sbi_pipeline.neural_posterior import NeuralPosterior
from simulator.design import Sample, StarCounts
from simulator.model.description import Model
from simulator.model.file import load_model, to_toml
from simulator.support.errors import MAX_SIMULATIONS, check_count

_WEIGHTS = "weights.safetensors"
_DEFAULT_SIMULATIONS, _DEFAULT_WITH_ANCHORS = 300_000, 180_000


@dataclass(frozen=True, eq=False)
class Network:
    """A neural posterior for one model and survey design."""

    model: Model
    _posterior: NeuralPosterior

    @property
    def summary(self) -> dict[str, Any]:
        """The content of network.json that describes it."""
        posterior = self._posterior
        narrowed = {name: p.training for name, p in self.model.parameters.items() if p.training}
        notes = [f"The training prior narrows {name} to [{low:g}, {high:g}]." for name, (low, high) in narrowed.items()]
        if unfilled := posterior.record["unfilled"]:
            notes.append(
                f"{unfilled:,} of {posterior.record['simulations']:,} training simulations could not fill a catalogue, "
                "so the network's prior lacks the points where almost no star passes the cuts."
            )
        return {
            "format": folders.FORMAT,
            "stars": {name: list(sample.stars) for name, sample in posterior.design.items()},
            "training": posterior.record,
            "needs_functions": sorted({rule for campaign in self.model.campaigns.values() for rule in campaign.rules}),
            "notes": notes,
        }

    def __repr__(self) -> str:
        summary = self.summary
        stars = ", ".join(
            f"{name} {low}" + (f" to {high}" if high > low else "") for name, (low, high) in summary["stars"].items()
        )
        return "\n".join(
            [
                f"A network trained on {summary['training']['simulations']:,} simulations of {stars} stars.",
                *summary["notes"],
            ]
        )

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        posterior, design = self._posterior, []
        arrays = {f"estimator/{key}": value.cpu().numpy() for key, value in posterior.estimator.state_dict().items()}
        arrays |= {f"alarm/{key}": value for key, value in posterior.alarm._asdict().items()}
        for i, (name, sample) in enumerate(posterior.design.items()):
            arrays |= {f"errors {i}/{key}": value for key, value in sample.errors.items()}
            arrays[f"correlation/{i}"] = np.atleast_1d(sample.correlation)
            design.append(
                {
                    "name": name,
                    "errors": list(sample.errors),
                    "parent": sample.parent,
                    "error_scale": sample.error_scale,
                }
            )
        details = {"model": to_toml(self.model), "design": design, "layout": asdict(posterior.estimator.layout)}
        with folders.staged(out, overwrite) as folder:
            (folder / _WEIGHTS).write_bytes(
                safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()})
            )
            folders.write_manifest(
                folder / folders.NETWORK, self.summary | details | {"versions": folders.versions()}, [_WEIGHTS]
            )


def load_network(
    folder: str | Path | Network, *, rules: Iterable[Callable[..., Any]] = (), device: str = "cpu"
) -> Network:
    """Open a network. `rules` are the functions in `summary["needs_functions"]`, needed only to simulate."""
    if isinstance(folder, Network):
        return folder
    manifest, device = (
        folders.read_manifest(Path(folder, folders.NETWORK), "network"),
        neural_posterior.find_device(device),
    )
    groups: dict[str, dict[str, np.ndarray]] = {}
    for name, array in safetensors.numpy.load_file(Path(folder, _WEIGHTS)).items():
        group, _, key = name.partition("/")
        groups.setdefault(group, {})[key] = array
    design = {}
    for i, entry in enumerate(manifest["design"]):
        errors, correlation = (
            {key: groups[f"errors {i}"][key] for key in entry["errors"]},
            groups["correlation"][str(i)],
        )
        stars, correlation = (
            tuple(manifest["stars"][entry["name"]]),
            correlation if correlation.ndim == 2 else correlation.item(),
        )
        design[entry["name"]] = Sample(stars, errors, entry["parent"], tuple(entry["error_scale"]), correlation)
    with torch.random.fork_rng(devices=[]):
        estimator = Estimator(Layout(**manifest["layout"]))
    estimator.load_state_dict({key: torch.tensor(value) for key, value in groups["estimator"].items()})
    model = with_functions(load_model(tomllib.loads(manifest["model"])), rules)
    alarm = Alarm(**groups["alarm"])
    return Network(
        model, NeuralPosterior(model.for_training(), design, estimator.to(device).eval(), alarm, manifest["training"])
    )


def train(
    data: Any = None,
    model: Any = "baseline",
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
    """Train a network for the design of `data`, or without it for the design that the model states.

    A range in `stars`, such as `{"C22": (10, 500)}`, or in `error_scale` makes one network serve many
    catalogues. With a `checkpoint` folder, an interrupted call resumes.
    """
    model, show = load_model(model), display(progress)
    if simulations is None:
        simulations = _DEFAULT_WITH_ANCHORS if model.anchors else _DEFAULT_SIMULATIONS
    check_count("The number of simulations", simulations, 500, MAX_SIMULATIONS)
    check_count("The number of epochs", epochs, 1, 10_000)
    design = design_like(model, data, stars, error_scale)
    runner = Runner(job_key("train", model, design, simulations, seed), jobs, scheduler, checkpoint, show)
    state = f"training-{epochs}"
    posterior = neural_posterior.train(
        model,
        design,
        simulations=simulations,
        epochs=epochs,
        seed=seed,
        device=device,
        run=runner,
        checkpoint=Checkpoint(runner.load(state), lambda chunk: runner.keep(state, chunk)),
        progress=show,
    )
    return Network(model, posterior)
