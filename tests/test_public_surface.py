"""What a release offered stays, and `help()` explains all that is public."""

import doctest
import inspect
import json
import re
from pathlib import Path

import pytest

import cepheid_sbi as cs
from cepheid_sbi.cli import cli as root_command
from tests.support.models import quick
from tests.support.surface import MEMBERS, keys_of, summaries, surface

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text("utf-8"))
PUBLIC = {name: getattr(cs, name) for name in cs.__all__}
PUBLIC |= {
    f"{owner}.{name}": getattr(PUBLIC[owner], name) for owner, names in MEMBERS.items() for name in names.split()
}
NEED_DATA = ("fetch_data", "h0", "reproduce")


def as_called(arguments):
    """A caller cannot see the position of `**keywords`, which a new keyword-only argument moves."""
    return {name: re.sub(r"VAR_KEYWORD \d+", "VAR_KEYWORD", text) for name, text in arguments.items()}


def test_every_released_name_argument_command_and_flag_is_as_it_was():
    found = surface(cs, root_command)
    for name, released in RELEASED["functions"].items():
        now = as_called(found["functions"][name])
        for key, text in as_called(released).items():  # a required argument may gain a default
            assert now[key] == text or (text.endswith("required") and now[key].startswith(text[:-8])), (name, key)
        added = found["functions"][name].keys() - released.keys()
        assert all(
            re.fullmatch(r"KEYWORD_ONLY = (?!required).*|VAR_POSITIONAL.*", found["functions"][name][key])
            for key in added
        ), name
    for name, released in RELEASED["commands"].items():
        assert released.items() <= found["commands"][name].items(), name
    for name, released in RELEASED["members"].items():
        assert set(released) <= set(found["members"][name]), name


def test_every_released_summary_key_is_still_written():
    found = {name: keys_of(summary) for name, summary in summaries(cs, quick()).items()}
    for name, keys in RELEASED["summaries"].items():
        assert set(keys) <= set(found[name]), name


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_every_parameter_and_its_default(name):
    text = inspect.getdoc(PUBLIC[name])
    assert ">>>" in text.partition("Examples\n--------")[2]
    if inspect.isfunction(PUBLIC[name]):
        signature = inspect.signature(PUBLIC[name])
        assert ("Returns\n" in text) == (signature.return_annotation is not None)
        for key, parameter in (pair for pair in signature.parameters.items() if pair[0] != "self"):
            line = re.search(rf"^(?:\w+, )*\**{key}(?:, \w+)* : (.*)\n    \S", text, re.MULTILINE)
            assert line and (parameter.default is parameter.empty or re.search("default|optional", line[1])), key


@pytest.fixture(scope="module")
def examples_start_with():
    model = quick()
    network = cs.train(None, model, simulations=2000, epochs=2, progress=False)
    return {"cs": cs, "model": model, "network": network, "result": cs.fit(cs.simulate(model), model, progress=False)}


@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_runs(name, examples_start_with, request, tmp_path, monkeypatch):
    if name in NEED_DATA:
        request.getfixturevalue("real_data")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(examples_start_with), name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


def test_advice_names_the_argument_in_python_and_the_flag_in_a_shell(cli):
    assert cli("simulate")[0] == 0
    assert (
        "--overwrite" in cli("simulate")[1]
        and "--where 'population!=LMC'" in cli("fit", "mock.ecsv", "--model", "mw")[1]
    )
    with pytest.raises(cs.InputError, match="overwrite=True"):
        cs.write_catalogue(cs.simulate(), "mock.ecsv")
    with pytest.raises(cs.InputError, match='where="population!=LMC"'):
        cs.fit("mock.ecsv", "mw")
