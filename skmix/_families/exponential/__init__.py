"""The exponential family of components, which ``ExponentialMixture`` fits to durations."""
