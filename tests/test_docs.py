"""Every example in the manual runs, and every link and function that it names exists."""

import pkgutil
import re
import shlex
from pathlib import Path

import pytest

from cepheid_sbi.cli import cli as root_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+) ?(.*)\n((?:.*\n)*?)```$", page.read_text("utf-8"), re.MULTILINE)


def commands(block):
    lines = (shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["cepheid-sbi"]]


def parse(arguments):
    command = root_command
    while hasattr(command, "commands"):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    return command.make_context("cepheid-sbi", arguments)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, cli, request):
    if any(mark == "needs-data" for _, mark, _ in blocks(page)):
        for folder in map(request.getfixturevalue, ("real_data", "samples", "more_samples")):
            for file in (file for file in folder.iterdir() if file.name != "README.md"):
                Path(file.name).symlink_to(file.resolve())
    names = {}
    for language, mark, block in blocks(page):
        if mark.startswith("file=") and language != "py":  # source files are the recipe test's
            Path(mark.removeprefix("file=")).write_text(block, "utf-8")
        elif language == "python":
            code = compile(block, page.name, "exec")
            if mark != "needs-slurm":
                exec(code, names)
        for arguments in commands(block) if language == "sh" else ():
            if mark == "full-size":
                assert parse(arguments).params
            else:
                status, printed = cli(*arguments)
                assert status == 0, printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_is_stopped_by_an_earlier_ones_output(page):
    every = [arguments for language, _, block in blocks(page) if language == "sh" for arguments in commands(block)]
    outputs = [out for arguments in every if (out := parse(arguments).params.get("out"))]
    assert len(set(outputs)) == len(outputs), outputs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_functions_exist(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
    for name in re.findall(r"`((?:simulator|likelihood|sbi_pipeline|validation)\.(?!py`)[\w.]+)`", text):
        assert pkgutil.resolve_name(name)
