"""Helpers that know nothing of models or HTTP errors. The bottom layer."""
