"""The mathematics of each kind of component, with its compiled kernels."""
