"""Sphinx builds the manual from these pages and from the docstrings: ``make docs``."""

import torch_gibq

project = "torch_gibq"
release = torch_gibq.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
napoleon_custom_sections = ["Shape", "Reference"]

nitpicky = True
# Annotations name the classes of other libraries, and our aliases.
nitpick_ignore_regex = [("py:class|py:obj|py:exc|py:data", ".*")]
