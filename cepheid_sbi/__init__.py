"""Calibrate the Cepheid period–luminosity relation with selection effects modelled.

The names in `__all__` are the whole public API. Each loads on first use, so importing this is quick.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from cepheid_sbi.shadowing import refuse_shadowed_packages as _refuse_shadowed_packages

if TYPE_CHECKING:
    from cepheid_sbi.catalogue_file import write_catalogue
    from cepheid_sbi.checks import compare, h0, validate_predictive
    from cepheid_sbi.downloads import fetch_data
    from cepheid_sbi.fitting import fit
    from cepheid_sbi.inference import infer
    from cepheid_sbi.mock import simulate
    from cepheid_sbi.mock_checks import compare_on_mocks, validate_bias, validate_coverage
    from cepheid_sbi.networks import Network, load_network, train
    from cepheid_sbi.pipeline import run
    from cepheid_sbi.reading import read_catalogue
    from cepheid_sbi.reproduction import reproduce
    from cepheid_sbi.results import Check, Result, load_result
    from cepheid_sbi.starter import propose_model
    from simulator.catalogue import Catalogue
    from simulator.errors import InputError
    from simulator.model import Model
    from simulator.model_file import load_model

__version__ = "0.1.0"
__all__ = [
    "Catalogue", "Check", "InputError", "Model", "Network", "Result", "compare", "compare_on_mocks", "fetch_data",
    "fit", "h0", "infer", "load_model", "load_network", "load_result", "propose_model", "read_catalogue",
    "reproduce", "run", "simulate", "train", "validate_bias", "validate_coverage", "validate_predictive",
    "write_catalogue",
]  # fmt: skip

_HOMES = {
    "cepheid_sbi.catalogue_file": "write_catalogue",
    "cepheid_sbi.checks": "compare h0 validate_predictive",
    "cepheid_sbi.mock_checks": "compare_on_mocks validate_bias validate_coverage",
    "cepheid_sbi.downloads": "fetch_data",
    "cepheid_sbi.fitting": "fit",
    "cepheid_sbi.inference": "infer",
    "cepheid_sbi.mock": "simulate",
    "cepheid_sbi.networks": "Network load_network train",
    "cepheid_sbi.pipeline": "run",
    "cepheid_sbi.reading": "read_catalogue",
    "cepheid_sbi.reproduction": "reproduce",
    "cepheid_sbi.results": "Check Result load_result",
    "cepheid_sbi.starter": "propose_model",
    "simulator.catalogue": "Catalogue",
    "simulator.errors": "InputError",
    "simulator.model": "Model",
    "simulator.model_file": "load_model",
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(_import_module(module), name)
    raise AttributeError(f"module 'cepheid_sbi' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__


_refuse_shadowed_packages()
