"""The sample: validation, weights, censoring, scaling and rounding."""
