"""Building a model: comparisons, changepoints, the choice of shapes, and resampling."""
