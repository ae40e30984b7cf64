"""Sphinx settings."""

import skcqte

project = "skcqte"
copyright = "the skcqte developers"
release = skcqte.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_formats = [("png", 110)]

html_theme = "pydata_sphinx_theme"
html_title = "skcqte"
html_show_sourcelink = False

# These keep working for code that calls them, but are no part of the reference.
autosummary_context = {
    "internal": [
        *("add_note", "with_traceback", "adopt", "analyse", "board", "central_model"),
        *("design_notes", "diagnose", "doubts", "hold_warnings", "lighter_days"),
        *("prepare", "problems", "read", "refitted", "result", "solve", "treated_fit"),
        *("history", "assumptions"),
    ]
}
