"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import skmix

project, author, release = "skmix", "the skmix developers", skmix.__version__
copyright = f"2026, {author}"
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
suppress_warnings = ["config.cache"]  # reset_argv is a function, which is not cached
default_role = "py:obj"
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": True,
    # scikit-learn documents its own methods.
    "exclude-members": "get_metadata_routing,get_params,set_params,set_output,"
    "set_fit_request,set_score_request",
}
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "reset_argv": lambda _, script: ["--quick"] if "papers" in script["src_file"] else [],
}
