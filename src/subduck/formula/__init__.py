"""From formula text to terms, and from terms to design columns as SQL and as arrays."""
