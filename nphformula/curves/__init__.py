"""Survival, incidence and their summaries, predicted by a model or estimated without one."""
