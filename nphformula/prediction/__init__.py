"""What a fit says: effects over time, survival curves, restricted means and contrasts."""
