"""Sphinx settings. Build with ``python -m sphinx -W docs docs/_build``."""

import os
import shutil
import sys
from pathlib import Path

import ipcsurv

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "_ext"))
# Sphinx reads only what lies beneath this folder.
shutil.copytree(
    HERE.parent / "notebooks", HERE / "labs", ignore=shutil.ignore_patterns("*.py", ".*"), dirs_exist_ok=True
)

project = "ipcsurv"
author = "The ipcsurv developers"
version = release = ipcsurv.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "myst_nb",
    "examples",
]
# The files in results/ are fragments that other pages include.
exclude_patterns = ["_build", "results", "jupyter_execute"]
templates_path = ["_templates"]

# On a Mac, this page would overwrite that of the function.
autosummary_filename_map = {"ipcsurv.Sensitivity": "ipcsurv.Sensitivity-class"}
autodoc_typehints = "none"
napoleon_google_docstring = False
# Docstrings describe several parameters or attributes on one line, which these settings keep together.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

copybutton_prompt_text = r">>> |\.\.\. ?|\$ "
copybutton_prompt_is_regexp = True

# The labs' kernels would inherit another backend, and then show no figures.
os.environ.pop("MPLBACKEND", None)
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300

html_theme = "pydata_sphinx_theme"
html_title = "ipcsurv"
html_theme_options = {
    "navbar_align": "left",
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
    "footer_start": [],
    "footer_end": [],
}
html_context = {"default_mode": "light"}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
