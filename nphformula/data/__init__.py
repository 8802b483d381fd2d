"""The model frame, new data, and the checks of both."""
