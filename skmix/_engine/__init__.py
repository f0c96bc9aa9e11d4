"""The EM engine: the pass over the rows, the one EM loop, and the workers that they run on.

The search and the methods call ``runs.run_em``, which alternates a pass (``passes``) with a
model's M-step (``model``) under the control of ``loop``. Parameters, rows and likelihoods are
in standardised coordinates unless a docstring says otherwise.
"""
