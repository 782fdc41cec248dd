"""Output shaping: which values a response has, under which names and in which form.

A shape works on what the caller may see, so it cannot reveal a private or hidden field. Each part
takes all the rows at once, which lets related rows be fetched in one query.
"""

from nefertari._endpoints._shapes import ListOf, Nested, Shape, Template, Url, Value

__all__ = ["ListOf", "Nested", "Shape", "Template", "Url", "Value"]
