"""From a checked model to its estimate."""
