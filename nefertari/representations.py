"""The forms that a response can take. `Accept` chooses one, and `_format=` overrides it.

Add one with the directive `config.add_representation`.
"""

from nefertari._http.representations import includeme

__all__ = ["includeme"]
