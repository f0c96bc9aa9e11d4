"""Mixtures of exponentials, after Seidel and Sevcikova."""
