"""The method of ``MixedTypeMixture``."""
