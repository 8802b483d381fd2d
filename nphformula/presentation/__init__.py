"""A fit as its reader meets it: the summary, the figures and the report."""
