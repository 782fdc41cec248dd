"""`GET /cities,countries`: one search across several indexed collections."""

from nefertari.view._polymorphic import includeme

__all__ = ["includeme"]
