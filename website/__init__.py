"""Build the static site: run the notebooks, gather the pages, and hand them to Sphinx."""
