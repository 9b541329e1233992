"""Sphinx's settings for the manual. `make docs` builds it in build/docs."""

import os
import sys
from pathlib import Path

import soapxr

sys.path.insert(0, str(Path(__file__).parent / "_site"))

import namespaces

project = "soapxr"
release = soapxr.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # puts MathJax in the site, which then needs no network
    "sphinx_copybutton",
]
exclude_patterns = ["_site"]

# Markdown, as repository hosts read it.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The tutorials run while the site is built, and show what they print and draw.
TUTORIALS = {"getting-started", "input", "covariates", "survival", "subgroups"}
TUTORIALS |= {"primary-analysis", "kidney-slope"}
nb_custom_formats = {".md": ["notebooks.read", {}]}
nb_execution_excludepatterns = [
    "methods/*.md",
    *(page.name for page in Path(__file__).parent.glob("*.md") if page.stem not in TUTORIALS),
]
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300  # the first fit may have to compile
nb_merge_streams = True
nb_output_stderr = "remove"
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"

# The reference. The docstrings state the types in words, so the signatures leave them out.
namespaces.register()
autodoc_default_options = {"members": True, "inherited-members": "object,BaseException"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
autosummary_generate = False
default_role = "literal"
maximum_signature_line_length = 160
numpydoc_attributes_as_param_list = False
numpydoc_class_members_toctree = False
numpydoc_show_inherited_class_members = {"soapxr.Note": False}  # which are those of str
smartquotes = False  # the docstrings quote option values, such as "auto"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"soapxr {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_site/manual.css"]
html_css_files = ["manual.css"]
copybutton_exclude = ".linenos, .gp"
