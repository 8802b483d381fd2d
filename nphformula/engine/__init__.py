"""Risk-set sums, the partial likelihood and its maximisation, on plain arrays."""
