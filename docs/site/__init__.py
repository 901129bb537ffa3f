"""The manual as a site. `python -m docs.site` builds it, and `--help` gives the options.

`pages` runs the code of the pages and the examples. `sources` and `api` turn those, and the
docstrings, into Sphinx's sources. `conf` has Sphinx's settings.
"""
