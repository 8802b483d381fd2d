"""From a formula and a table to a checked problem, its estimate, and their saved form."""
