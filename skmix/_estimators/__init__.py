"""The scikit-learn estimators: their parameters, docstrings and attributes."""
