import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("simulator", "likelihood", "sbi_pipeline", "validation", "cepheid_sbi")
SOURCES = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def lint_imports(folder):
    return python("from importlinter.cli import lint_imports_command as run; run(['--no-cache'])", folder)


def test_imports_point_down_between_packages_and_between_their_folders(tmp_path):
    assert (done := lint_imports(ROOT)).returncode == 0, done.stdout
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "cepheid_sbi/report/circle.py").write_text("def hidden():\n    import cepheid_sbi.results")
    assert "cepheid_sbi.report.circle -> cepheid_sbi.results" in lint_imports(tmp_path).stdout


def test_the_engines_change_nothing_that_threads_share():
    engines = [path for path in SOURCES if "cepheid_sbi" not in path.relative_to(ROOT).parts]
    assert engines and not [p for p in engines if re.search(r"catch_warnings|redirect_std", p.read_text("utf-8"))]


def test_no_message_names_a_flag_to_a_caller_in_python():
    """A flag reaches a message only through `simulator.support.spelling`."""
    for path in (path for path in SOURCES if "cli" not in path.parts and path.name != "spelling.py"):
        tree = ast.parse(path.read_text("utf-8"))
        spelt = {
            id(call.args[0]) for call in ast.walk(tree) if getattr(getattr(call, "func", None), "id", "") == "either"
        }
        texts = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and id(node) not in spelt)
        assert not [text for text in texts if isinstance(text, str) and re.search(r"(?<!-)--[a-z]{3}", text)], path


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
