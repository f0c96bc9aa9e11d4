"""The method of ``ExponentialMixture``, after Seidel and Sevcikova, and its inference."""
