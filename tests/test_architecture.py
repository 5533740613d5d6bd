import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cepheid_sbi

ROOT = Path(__file__).parents[1]
LEVELS = {"simulator": 0, "likelihood": 1, "sbi_pipeline": 1, "validation": 2, "cepheid_sbi": 3}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                name.split(".")[0]
                for name in ([node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names])
            )


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("package", LEVELS)
def test_imports_point_down(package):
    imported = {name for path in (ROOT / package).rglob("*.py") for name in imports_of(path)}
    assert "numpy" in imported
    assert all(LEVELS[name] < LEVELS[package] for name in imported & LEVELS.keys() - {package})


def test_the_public_names_are_the_released_ones():
    released = (
        "Catalogue Check InputError Model Network Result compare compare_on_mocks fetch_data fit h0 infer load_model "
        "load_network load_result propose_model read_catalogue reproduce run simulate train validate_bias "
        "validate_coverage validate_predictive write_catalogue"
    )
    assert set(released.split()) == set(cepheid_sbi.__all__)
    assert all(getattr(cepheid_sbi, name).__doc__ for name in cepheid_sbi.__all__)


def test_importing_loads_no_engine(tmp_path):
    done = python("import sys, cepheid_sbi.cli; assert not {'torch', 'jax', 'numpy'} & set(sys.modules)", tmp_path)
    assert done.returncode == 0, done.stderr


def test_fit_loads_no_torch_and_leaves_a_users_jax_alone(tmp_path):
    code = f"""
import sys; sys.path.append({str(ROOT)!r})
import jax.numpy as jnp
assert jnp.ones(1).dtype == 'float32'
import cepheid_sbi as cs
from tests.support.models import quick
result = cs.fit(cs.simulate(quick()), quick())
result.save('out')
assert result.passed and result.posterior['M_W'].dtype == 'float64' and result.posterior.sizes['chain'] == 4
assert jnp.ones(1).dtype == 'float32' and 'torch' not in sys.modules
cs.train(None, quick(), simulations=600, epochs=1)
"""
    done = python(code, tmp_path)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out"]  # no sbi-logs


def test_a_shadowing_file_is_named(tmp_path):
    (tmp_path / "likelihood.py").write_text("")
    assert "likelihood.py shadows" in python("import cepheid_sbi", tmp_path).stderr
