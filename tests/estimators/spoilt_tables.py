"""Tables that call for advice, for the classifier and the detector."""

import numpy as np
import pandas as pd


def table_with(cause, n):
    """Return a frame and any weights, with the one fault that the words ``cause`` name."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"one": 1.0, "x": rng.normal(size=n), "z": rng.normal(size=n)})
    if "row" in cause:
        return frame.assign(row=np.arange(n)), None
    if "amount" in cause:
        return frame.assign(amount=rng.lognormal(0, 1.5, n)), None
    return frame, rng.uniform(3, 5, n)
