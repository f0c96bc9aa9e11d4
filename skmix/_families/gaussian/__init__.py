"""The family of Gaussian components. ``family.Gaussian`` brings the other modules together."""
