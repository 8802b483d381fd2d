"""Hazard ratios and contrasts of terms, with their intervals and tests."""
