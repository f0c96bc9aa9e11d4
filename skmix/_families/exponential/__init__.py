"""Exponential components."""
