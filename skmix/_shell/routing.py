"""Metadata routing of the marks of censoring, for the mixtures and the selector."""

from typing import Any

from sklearn.base import BaseEstimator


class CensoredRoutingMixin(BaseEstimator):
    """Lets predictions receive ``censored`` in a pipeline that routes it to ``fit``."""

    def get_metadata_routing(self) -> Any:
        """Return scikit-learn's record of the metadata that each method requests.

        A prediction with no request of its own for ``censored`` follows that of ``fit``, since
        a pipeline that calls ``fit_transform`` or ``fit_predict`` needs the two to agree.

        Returns
        -------
        routing : MetadataRequest
            The requests.
        """
        routing = super().get_metadata_routing()
        if (alias := routing.fit.requests.get("censored")) is not None:
            for method in (routing.predict, routing.predict_proba, routing.transform):
                if method.requests.get("censored") is None:
                    method.add_request(param="censored", alias=alias)
        return routing
