"""Endpoints that are not plain CRUD: services, custom actions, and options for any action."""

from nefertari._endpoints._decorators import action, endpoint
from nefertari._endpoints._service import Service

__all__ = ["Service", "action", "endpoint"]
