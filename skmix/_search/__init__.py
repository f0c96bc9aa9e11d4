"""The one search, for any family: starts, a schedule, moves, and the maxima they lead to.

A method makes starts (``starts``), and passes them to ``search.maximize`` or to a function of
``choice``, which return maxima. Parameters, rows and objectives are in standardised
coordinates unless a docstring says otherwise.
"""
