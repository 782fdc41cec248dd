"""The renderers `nefertari_json` and `json`, for plain Pyramid views that return documents."""

from nefertari._rendering.renderers import JsonRendererFactory, includeme

__all__ = ["JsonRendererFactory", "includeme"]
