"""The user's table as checked arrays, and the scale on which time is measured."""
