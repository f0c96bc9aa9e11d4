"""The method of ``ProfileGaussianMixture``: the profile likelihood of Yao (2010)."""
