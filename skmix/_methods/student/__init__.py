"""Peel and McLachlan (2000): robust mixture modelling with the t distribution."""
