"""The settings that start with `files.`."""

from typing import Any

from nefertari._core.settings import Setting, seconds


def _folder_or_bucket(raw: Any) -> str:
    scheme, is_url, _ = str(raw).partition("://")
    if is_url and scheme not in ("s3", "file"):
        raise ValueError("use a folder, or s3://bucket/prefix")
    return str(raw)


URL = Setting("files.url", "", _folder_or_bucket)
KEEP_DELETED = Setting("files.keep_deleted", 0.0, seconds)
CLEANUP_INTERVAL = Setting("files.cleanup_interval", 3600.0, seconds)
#: By obstore's names. It takes those that are unset from the AWS_* variables.
S3_OPTIONS = {
    name: Setting(f"files.{name}", "", str)
    for name in ("endpoint", "region", "access_key_id", "secret_access_key")
}
