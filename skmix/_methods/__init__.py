"""The estimation methods, which turn a sample into one chosen maximum.

Each package holds one paper's objective, starts and choice among maxima. The modules beside
them hold what several methods share, and ``fit`` holds the frozen record of a fit.
"""
