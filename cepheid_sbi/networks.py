"""The public Network class, stored as safetensors and JSON. Loading a network never runs code from a file."""

import tomllib
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import safetensors.numpy
import torch
from sbi.inference.posteriors import DirectPosterior

from cepheid_sbi.storage import catalogue_file, folders, manifests
from sbi_pipeline import neural_posterior
from sbi_pipeline.bridge import as_sbi_posterior
from sbi_pipeline.formats import FORMATS, format_for
from sbi_pipeline.learned_summaries.summariser import LearnedSummaries
from sbi_pipeline.misspecification import MisspecificationTest
from sbi_pipeline.network.estimator import Estimator, Layout, estimator_for
from sbi_pipeline.network.losses import training_warnings
from sbi_pipeline.network.sbi_estimators import SbiEstimator
from sbi_pipeline.network.standardised import seeded_torch
from sbi_pipeline.neural_posterior import NeuralPosterior
from simulator.catalogue import as_note
from simulator.design import Sample
from simulator.model.description import Model, Region, with_functions
from simulator.model.file import load_model, to_toml
from simulator.model.schema import Rule
from simulator.model.usage import needed_functions
from simulator.support.errors import InputError
from simulator.support.notebook import html_image, html_table
from validation.outcome import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Network:
    """A neural posterior for one model and one survey design. Get one from `train` or `load_network`.

    Attributes
    ----------
    model : Model
        The model that the network was trained on.
    summary : dict
        The network's star counts, its training record with the loss curves, the names of its rules and effects, notes,
        and warnings of over- or undertraining.

    Examples
    --------
    >>> network.summary["stars"]
    {'C27': [22, 22]}
    """

    model: Model
    _posterior: NeuralPosterior
    _region: Region = field(default_factory=dict)  # the ranges to which a second round truncated the prior

    @property
    def summary(self) -> Json:
        """The part of network.json that describes the network to its user."""
        posterior = self._posterior
        narrowed = {name: p.training for name, p in self.model.parameters.items() if p.training}
        notes = [f"The training prior narrows {name} to [{low:g}, {high:g}]." for name, (low, high) in narrowed.items()]
        notes += posterior.record.get("notes", [])
        if self._region:
            ranges = "; ".join(f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in self._region.items())
            notes.append(f"The network's second round was for one catalogue, and it knows only this region: {ranges}.")
        if unfilled := posterior.record["unfilled"]:
            notes.append(
                f"{unfilled:,} of {posterior.record['simulations']:,} training simulations could not fill a catalogue, "
                "so the network's prior lacks the points where almost no star passes the cuts."
            )
        curves = posterior.record.get("losses")
        return {
            "format": posterior.format.number,
            "stars": {name: list(sample.stars) for name, sample in posterior.design.items()},
            "training": posterior.record,
            "needs_functions": needed_functions(self.model),
            "notes": notes,
            "warnings": list(training_warnings(curves, len(posterior.priors))) if curves else [],
            **({"region": {name: list(ends) for name, ends in self._region.items()}} if self._region else {}),
        }

    def _description(self) -> list[str]:
        summary = self.summary
        stars = ", ".join(
            f"{low}{f' to {high}' if high > low else ''} {name}"
            for name, (low, high) in summary["stars"].items()
            if high
        )
        simulated = f"{stars} stars" if stars else "a ladder"
        estimator = self._posterior.estimator
        kind = f" (sbi's {estimator.arguments['name']})" if isinstance(estimator, SbiEstimator) else ""
        return [
            f"A network{kind} trained on {summary['training']['simulations']:,} simulations of {simulated}.",
            *map(as_note, summary["warnings"]),
            *summary["notes"],
        ]

    def __repr__(self) -> str:
        return "\n".join(self._description())

    def _repr_html_(self) -> str:
        units = self.model.units
        rows = [[name, units[name], prior.in_words()] for name, prior in self._posterior.priors.items()]
        table = html_table(" ".join(self._description()), ["Parameter", "Unit", "Training prior"], rows)
        return table + (html_image(self._loss_png(), "The loss curves") if "losses" in self._posterior.record else "")

    def _loss_png(self) -> bytes:
        return self.figure("loss")._repr_png_()  # type: ignore[attr-defined, no-any-return]

    def figure(self, name: str) -> "Figure":
        """Draw the loss on the training simulations and on held-out ones, against the epoch.

        Parameters
        ----------
        name : {"loss"}
            The figure to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If there is no such figure, or the network is from a release that kept no loss curves.

        Examples
        --------
        >>> network.figure("loss").savefig("loss.pdf")
        """
        from cepheid_sbi.report.figures import check_figures, style

        if name != "loss":
            raise InputError(f"There is no figure '{name}'. Choose from: loss.")
        if not (curves := self._posterior.record.get("losses")):
            raise InputError("This network is from a release that kept no loss curves. Train it again to see them.")
        with style.journal_style():
            return check_figures.losses(curves)

    def to_sbi(self) -> DirectPosterior:
        """Return the raw network as a posterior of the sbi package, for use with sbi's diagnostics and plots.

        Returns
        -------
        sbi.inference.DirectPosterior
            A posterior over the parameters of `sbi_problem(network)`, given its summaries. The density has no
            gradient, so `map` uses a gradient-free search.

        Examples
        --------
        >>> x = cs.sbi_problem(network).observation(cs.simulate(model))
        >>> network.to_sbi().sample((100,), x=x, show_progress_bars=False).shape
        torch.Size([100, 5])
        """
        return as_sbi_posterior(self._posterior)

    def save(self, out: str | Path, *, overwrite: bool = False) -> None:
        """Write the network's folder. The folder contains no code.

        Parameters
        ----------
        out : str or path
            The folder to write. It appears whole or not at all.
        overwrite : bool, default False
            Replace an earlier output there. Files that you added to it are kept.

        Raises
        ------
        InputError
            If the folder exists and may not be replaced, or cannot be written.

        Examples
        --------
        >>> network.save("network")
        """
        posterior = self._posterior
        design = []
        arrays = {f"estimator/{key}": value.cpu().numpy() for key, value in posterior.estimator.state_dict().items()}
        arrays |= {f"alarm/{key}": value for key, value in posterior.misspecification_test._asdict().items()}
        for i, (name, sample) in enumerate(posterior.design.items()):
            arrays |= {f"errors {i}/{key}": value for key, value in sample.errors.items()}
            arrays |= {f"template {i}/{key}": value for key, value in (sample.template or {}).items()}
            arrays |= {f"columns {i}/{key}": value for key, value in sample.columns.items()}
            if sample.ladder:
                arrays[f"ladder/{i}"] = catalogue_file.as_array(sample.ladder)
            arrays[f"correlation/{i}"] = np.atleast_1d(sample.correlation)
            design.append(
                {
                    "name": name,
                    "errors": list(sample.errors),
                    "parent": sample.parent,
                    "error_scale": sample.error_scale,
                }
            )
        details: Json = {"model": to_toml(self.model), "design": design}
        if isinstance(posterior.estimator, SbiEstimator):
            details["sbi_estimator"] = posterior.estimator.arguments
        else:
            details["layout"] = asdict(cast(Estimator, posterior.estimator).layout)
        if posterior.learned_summaries:
            details["stand_ins"], summary_weights = posterior.learned_summaries.stored()
            arrays |= summary_weights
        with folders.staged(out, overwrite) as folder:
            (folder / manifests.WEIGHTS).write_bytes(
                safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in arrays.items()})
            )
            if "losses" in posterior.record:
                (folder / manifests.LOSS_FIGURE).write_bytes(self._loss_png())
                details["figures"] = [manifests.LOSS_FIGURE]
            manifests.write(
                folder / manifests.NETWORK,
                self.summary | details | {"versions": manifests.versions()},
                [manifests.WEIGHTS],
            )


NetworkLike = str | Path | Network


def load_network(folder: NetworkLike, *, rules: Iterable[Rule] = (), device: str = "cpu") -> Network:
    """Load a saved network. Loading never runs code from a file.

    Parameters
    ----------
    folder : str, path or Network
        The network's folder. A Network is returned unchanged.
    rules : iterable of functions, default none
        The rules and effects named in `summary["needs_functions"]`, needed only to simulate.
    device : str, default "cpu"
        The torch device: "cpu", or a GPU such as "cuda:0".

    Returns
    -------
    Network

    Raises
    ------
    InputError
        If the folder holds no network, was altered, or is of a newer format.

    Examples
    --------
    >>> network.save("stored")
    >>> cs.load_network("stored").model == network.model
    True
    """
    if isinstance(folder, Network):
        return folder
    folders.recover(Path(folder))
    manifest = manifests.read(Path(folder, manifests.NETWORK), "network", max(FORMATS))
    device = neural_posterior.find_device(device)
    groups: dict[str, dict[str, np.ndarray]] = {}
    for name, array in safetensors.numpy.load_file(Path(folder, manifests.WEIGHTS)).items():
        group, _, key = name.partition("/")
        groups.setdefault(group, {})[key] = array
    design = {}
    for i, entry in enumerate(manifest["design"]):
        correlation = groups["correlation"][str(i)]
        ladder = groups.get("ladder", {}).get(str(i))
        design[entry["name"]] = Sample(
            stars=tuple(manifest["stars"][entry["name"]]),
            errors={key: groups[f"errors {i}"][key] for key in entry["errors"]},
            parent=entry["parent"],
            error_scale=tuple(entry["error_scale"]),
            correlation=correlation if correlation.ndim == 2 else correlation.item(),
            template=groups.get(f"template {i}"),
            columns=dict(sorted(groups.get(f"columns {i}", {}).items())),
            ladder=None if ladder is None else catalogue_file.from_array(ladder, str(folder)),
        )
    with seeded_torch(0):
        arguments = manifest.get("sbi_estimator")
        estimator = SbiEstimator(**arguments) if arguments else estimator_for(Layout(**manifest["layout"]))
    estimator.load_state_dict({key: torch.tensor(value) for key, value in groups["estimator"].items()})
    model = with_functions(load_model(tomllib.loads(manifest["model"])), rules)
    if model.light_curve_parameters and manifest["format"] < format_for(model).number:
        raise InputError(f"{folder} is a network of raw supernovae in a format that no release had. Train it again.")
    region = {name: (float(low), float(high)) for name, (low, high) in manifest.get("region", {}).items()}
    training_model = model.narrowed_to(region).for_training()
    misspecification_test = MisspecificationTest(**groups["alarm"])
    learned_summaries = LearnedSummaries.restored(manifest["stand_ins"], groups) if "stand_ins" in manifest else None
    posterior = NeuralPosterior(
        training_model,
        design,
        estimator.to(device).eval(),
        misspecification_test,
        manifest["training"],
        FORMATS[manifest["format"]],
        learned_summaries,
    )
    return Network(model, posterior, region)
