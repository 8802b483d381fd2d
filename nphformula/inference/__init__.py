"""From an estimate and its derivatives to intervals and p-values."""
