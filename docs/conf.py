"""The manual's site: `make docs`."""

import re

import click
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from cepheid_sbi import __version__ as release
from cepheid_sbi.cli import cli

project, html_title, html_theme = "cepheid-sbi", f"cepheid-sbi {release}", "furo"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
html_static_path, html_css_files, html_show_copyright = ["_static"], ["manual.css"], False
default_role, html_math_renderer = "literal", "mathml"
smartquotes = False  # they would turn the dashes of an option into one

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode, nb_execution_in_temp, nb_execution_timeout = "cache", True, 900
nb_execution_raise_on_error, nb_merge_streams = True, True
nb_output_stderr = "remove"  # progress bars

autodoc_typehints, autodoc_class_signature, napoleon_use_ivar = "none", "separated", True
napoleon_use_rtype = False


def _unless_public(app: Sphinx, what: str, name: str, member: object, skip: bool, options: object) -> bool:
    """All that is public has an example, and nothing else does."""
    return skip or ">>>" not in (member.__doc__ or "")


def _typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which needs no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    spaced = re.sub(r"\\(log|ln) ", r"\\,\\\1\\, ", node.astext())  # browsers leave no room round these
    formula = convert(spaced, display="block" if is_block else "inline").replace("&#x0007E;</mi>", "∼</mi>")
    writer.body.append(f'<div class="equation">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _keep_errors_with_their_values(app: Sphinx, tree: nodes.document) -> None:
    for text in list(tree.findall(nodes.Text)):
        if " ± " in text and not isinstance(text.parent, nodes.FixedTextElement):
            text.parent.replace(text, nodes.Text(text.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")))


def _show_defaults(command: click.Command) -> None:
    """As `--help` does. sphinx-click does not read that setting from the context."""
    for option in command.params:
        if isinstance(option, click.Option) and not option.is_flag and isinstance(option.default, str | int | float):
            option.show_default = option.show_default or True
    for inner in getattr(command, "commands", {}).values():
        _show_defaults(inner)


def setup(app: Sphinx) -> None:
    _show_defaults(cli)
    app.connect("doctree-read", _keep_errors_with_their_values)
    app.connect("autodoc-skip-member", _unless_public)
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
