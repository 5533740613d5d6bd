"""Calibrate the Cepheid period–luminosity relation with selection effects modelled.

The names in `__all__` are the whole public API. Each loads on first use, so importing the package is quick.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from cepheid_sbi.shadowing import refuse_shadowed_packages as _refuse_shadowed_packages
from cepheid_sbi.version import __version__ as __version__

if TYPE_CHECKING:
    from cepheid_sbi.batches import MockBatch, load_batch
    from cepheid_sbi.data.downloads import fetch_data
    from cepheid_sbi.jobs.bayes_factor import bayes_factor
    from cepheid_sbi.jobs.checks.compare import compare
    from cepheid_sbi.jobs.checks.hubble import h0
    from cepheid_sbi.jobs.checks.on_mocks import compare_on_mocks, validate_bias, validate_coverage
    from cepheid_sbi.jobs.checks.predictive import validate_predictive
    from cepheid_sbi.jobs.checks.robustness import validate_robustness
    from cepheid_sbi.jobs.distances import distances
    from cepheid_sbi.jobs.fit import fit
    from cepheid_sbi.jobs.forecast import forecast
    from cepheid_sbi.jobs.infer import infer
    from cepheid_sbi.jobs.interfaces.log_posterior import LogPosterior, log_posterior, to_numpyro
    from cepheid_sbi.jobs.interfaces.sbi_problem import SbiProblem, sbi_problem
    from cepheid_sbi.jobs.interfaces.simulate_many import simulate_many
    from cepheid_sbi.jobs.propose import propose_model
    from cepheid_sbi.jobs.reproduce import reproduce
    from cepheid_sbi.jobs.run import run
    from cepheid_sbi.jobs.simulate import simulate
    from cepheid_sbi.jobs.train import train
    from cepheid_sbi.jobs.wesenheit import wesenheit
    from cepheid_sbi.networks import Network, load_network
    from cepheid_sbi.reading import read_catalogue
    from cepheid_sbi.reading.joining import join_catalogues
    from cepheid_sbi.results import Check, Distances, Forecast, Result, load_result
    from cepheid_sbi.storage.catalogue_file import write_catalogue
    from simulator.catalogue import Catalogue
    from simulator.model.description import Model
    from simulator.model.file import load_model
    from simulator.support.errors import InputError


__all__ = [
    "Catalogue", "Check", "Distances", "Forecast", "InputError", "LogPosterior", "MockBatch", "Model", "Network",
    "Result", "SbiProblem", "bayes_factor", "compare", "compare_on_mocks", "distances", "fetch_data", "fit", "forecast",
    "h0", "infer", "join_catalogues", "load_batch", "load_model", "load_network", "load_result", "log_posterior",
    "propose_model", "read_catalogue", "reproduce", "run", "sbi_problem", "simulate", "simulate_many", "to_numpyro",
    "train", "validate_bias", "validate_coverage", "validate_predictive", "validate_robustness", "wesenheit",
    "write_catalogue",
]  # fmt: skip

_NAMES_BY_MODULE = {
    "cepheid_sbi.storage.catalogue_file": "write_catalogue",
    "cepheid_sbi.jobs.checks.compare": "compare",
    "cepheid_sbi.jobs.checks.hubble": "h0",
    "cepheid_sbi.jobs.checks.on_mocks": "compare_on_mocks validate_bias validate_coverage",
    "cepheid_sbi.jobs.checks.predictive": "validate_predictive",
    "cepheid_sbi.jobs.checks.robustness": "validate_robustness",
    "cepheid_sbi.data.downloads": "fetch_data",
    "cepheid_sbi.batches": "MockBatch load_batch",
    "cepheid_sbi.jobs.interfaces.log_posterior": "LogPosterior log_posterior to_numpyro",
    "cepheid_sbi.jobs.interfaces.sbi_problem": "SbiProblem sbi_problem",
    "cepheid_sbi.jobs.interfaces.simulate_many": "simulate_many",
    "cepheid_sbi.jobs.bayes_factor": "bayes_factor",
    "cepheid_sbi.jobs.fit": "fit",
    "cepheid_sbi.jobs.forecast": "forecast",
    "cepheid_sbi.jobs.infer": "infer",
    "cepheid_sbi.jobs.simulate": "simulate",
    "cepheid_sbi.networks": "Network load_network",
    "cepheid_sbi.jobs.train": "train",
    "cepheid_sbi.jobs.wesenheit": "wesenheit",
    "cepheid_sbi.jobs.run": "run",
    "cepheid_sbi.reading": "read_catalogue",
    "cepheid_sbi.jobs.reproduce": "reproduce",
    "cepheid_sbi.results": "Check Distances Forecast Result load_result",
    "cepheid_sbi.jobs.distances": "distances",
    "cepheid_sbi.reading.joining": "join_catalogues",
    "cepheid_sbi.jobs.propose": "propose_model",
    "simulator.catalogue": "Catalogue",
    "simulator.support.errors": "InputError",
    "simulator.model.description": "Model",
    "simulator.model.file": "load_model",
}


def __getattr__(name: str) -> object:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            return getattr(_import_module(module), name)
    raise AttributeError(f"module 'cepheid_sbi' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__


_refuse_shadowed_packages()
