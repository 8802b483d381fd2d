"""Does the model fit: the score process, bands, residuals and tests."""
