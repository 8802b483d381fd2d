"""Checks of a model's fit: the score process, its bands, residuals and tests."""
