"""The invariant marginal likelihood of Ranalli, Lindsay and Hunter."""
