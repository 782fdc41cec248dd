"""Cross-origin resource sharing: which other sites' pages may call the API."""

from nefertari._http.cors import CorsPolicy, policy_for, set_route_policy

__all__ = ["CorsPolicy", "policy_for", "set_route_policy"]
