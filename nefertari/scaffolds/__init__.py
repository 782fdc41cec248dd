"""Project templates for `pcreate`: each public folder here is one scaffold."""

__all__: list[str] = []
