"""Building blocks for SQL as sqlglot trees: nodes, dialects and named steps."""
