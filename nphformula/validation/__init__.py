"""How well a model predicts: R2, concordance, accuracy and calibration."""
