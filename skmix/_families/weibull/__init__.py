"""The Weibull family of components, which ``WeibullMixture`` fits to durations."""
