"""What to tell a user who lacks an optional dependency."""


def install_hint(extra: str) -> str:
    """It names the source folder, since the `nefertari` on PyPI is 0.7."""
    return f"run pip install '.[{extra}]' in Nefertari's source folder"
