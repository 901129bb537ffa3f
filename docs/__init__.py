"""The manual. Its pages are the Markdown files here, and `docs.site` makes a site of them."""
