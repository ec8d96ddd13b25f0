"""The site: `sphinx-build -W docs build/site`. It runs no example, and needs no data."""

import sys
from pathlib import Path

import tfield_jax

sys.path.append(str(Path(__file__).parent / "extensions"))

project = "tfield-jax"
release = tfield_jax.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "command_reference",
    "public_names",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes_action = "D"  # a string such as "auto" keeps its straight quotes

default_role = "code"  # docstrings mark code as Markdown does
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the unions of array types say less than each docstring's Args
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # which would repeat a description for each name that shares it
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
copybutton_exclude = ".linenos, .gp, .go"
