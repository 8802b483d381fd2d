"""The one door: a user's table and options, as checked arrays and a model that is ready to fit."""
