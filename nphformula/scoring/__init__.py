"""How well a model predicts: R2."""
