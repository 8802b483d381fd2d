"""Plain tables as text, markup and figures."""
