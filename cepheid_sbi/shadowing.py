"""Detection of a user's files that shadow the project's four top-level packages with generic names."""

from importlib.util import find_spec
from pathlib import Path


def refuse_shadowed_packages() -> None:
    """Raise ImportError if a top-level package's name resolves to a file outside this installation."""
    install_root = Path(__file__).resolve().parents[1]
    for package in ("simulator", "likelihood", "sbi_pipeline", "validation"):
        spec = find_spec(package)
        location = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if location and Path(location).resolve() != (install_root / package / "__init__.py").resolve():
            raise ImportError(
                f"{location} shadows cepheid-sbi's own '{package}' package. Rename it, or run from another folder."
            )
