"""Read a plain Markdown page as a notebook, whose cells are the page's Python blocks."""

import jupytext
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell

# Show what a script would show: printed text and figures, but no echo of a block's last value.
SETUP = """\
%config InteractiveShell.ast_node_interactivity = "none"
%config InlineBackend.figure_formats = ["retina"]
"""


def read(text: str) -> NotebookNode:
    notebook = jupytext.reads(text, fmt="md")
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "", "language": "python"}
    notebook.metadata.language_info = {"name": "python"}
    notebook.cells.insert(0, new_code_cell(SETUP, metadata={"tags": ["remove-cell"]}))
    return notebook
