"""Uniform noise, added to any family."""
