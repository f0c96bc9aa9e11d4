"""The prepared sample, the EM loop, the starts and the search. Knows no estimator."""
