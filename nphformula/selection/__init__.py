"""Model selection: comparisons, changepoints, the choice of shapes, and resampling."""
