"""Does the model fit, and how well does it predict: process, bands, R2, residuals and tests."""
