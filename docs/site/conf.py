"""Sphinx's settings. Neither the build nor the finished site needs a network."""

import vqrmodels
from docs.site.api import returned_classes

project = "vqrmodels"
author = "The vqrmodels maintainers"
release = vqrmodels.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]

# As on GitHub, headings have anchors and a `math` block is a displayed equation.
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
smartquotes = False  # it would turn the two hyphens of a script's option into a dash

# Document the returned classes under the package's name, and not under their private modules'.
for name, owner in returned_classes().items():
    setattr(vqrmodels, name, owner)

add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types in words
default_role = "py:obj"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"vqrmodels {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_sidebars = {"index": []}
html_theme_options = {"show_toc_level": 2, "secondary_sidebar_items": ["page-toc"]}

copybutton_selector = "div:not(.highlight-text) > div.highlight > pre"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
