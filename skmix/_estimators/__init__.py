"""One file for each public estimator. Pickles name these paths, so they must never move."""
