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
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": True}
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "reset_argv": lambda _, script: ["--quick"] if "papers" in script["src_file"] else [],
}


def _is_documented_elsewhere(app, what, name, member, skip, options):
    """scikit-learn documents its own methods, with links that lead nowhere here."""
    inherited = (getattr(member, "__module__", None) or "").startswith("sklearn")
    return skip or (
        inherited and name not in ("fit_predict", "fit_transform", "get_feature_names_out")
    )


def setup(app):
    app.connect("autodoc-skip-member", _is_documented_elsewhere)
