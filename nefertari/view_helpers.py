"""The parts of a view that answer OPTIONS and aggregations."""

from nefertari.view._helpers import ESAggregator, OptionsViewMixin

__all__ = ["ESAggregator", "OptionsViewMixin"]
