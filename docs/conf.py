"""How Sphinx builds the manual: `make docs`."""

from sphinx.application import Sphinx

import dfa_dask

project = "dfa-dask"
release = dfa_dask.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

myst_heading_anchors = 4  # named as GitHub names them, so that one link serves the repository and the site
myst_update_mathjax = False  # formulas are plain text, since MathJax would come from the network

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most are `Any`, and the docstrings say what is taken
toc_object_entries_show_parents = "hide"
highlight_language = "none"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False


def as_lists(_app: Sphinx, _context: object, lines: list[str]) -> None:
    """A help's lists are kept from click's rewrapping, which sphinx-click would show as blocks of plain lines."""
    lines[:] = [line.removeprefix("| ") for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("sphinx-click-process-description", as_lists)
    # A command's usage line shows its arguments, and click has no help for them.
    app.connect("sphinx-click-process-arguments", lambda _app, _context, lines: lines.clear())
