"""The one search, for any family: starts, a schedule, moves, and the maxima they lead to."""
