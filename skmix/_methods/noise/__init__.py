"""Gaussian clusters in uniform noise, after Coretto and Hennig."""
