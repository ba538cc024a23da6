"""The statements of each step as sqlglot trees, and the reading of their results. Nothing here runs SQL."""
