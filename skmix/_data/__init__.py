"""From the caller's rows to a sample: validation, weights, censoring, scaling and rounding."""
