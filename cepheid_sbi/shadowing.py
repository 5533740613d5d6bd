"""Four of our packages have everyday names, which a user's own files can hide."""

from importlib.util import find_spec
from pathlib import Path


def refuse_shadowed_packages() -> None:
    ours = Path(__file__).resolve().parents[1]
    for package in ("simulator", "likelihood", "sbi_pipeline", "validation"):
        spec = find_spec(package)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and Path(found).resolve() != (ours / package / "__init__.py").resolve():
            raise ImportError(
                f"{found} shadows cepheid-sbi's own '{package}' package. Rename it, or run from another folder."
            )
