"""The method of ``WeibullMixture``: penalised maximum likelihood for durations."""
