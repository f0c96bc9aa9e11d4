"""The product of Gaussian, categorical and Poisson distributions that share their weights."""
