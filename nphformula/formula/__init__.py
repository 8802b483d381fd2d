"""From the text of a formula to covariate columns and functions of time."""
