"""The method of ``NoiseUniformMixture``: Gaussians in uniform noise (Coretto and Hennig)."""
