"""Multivariate Student components, built on the Gaussian family."""
