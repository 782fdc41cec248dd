"""The field types, under the names that 0.7 gave them here, and a column type for scripts."""

from nefertari import fields as _fields
from nefertari.fields import *  # noqa: F403
from nefertari.fields import Field as BaseField
from nefertari_sqla._kinds import FileType
from nefertari_sqla._places import GeoPointType

__all__ = ["BaseField", "FileType", "GeoPointType"]
__all__ += _fields.__all__
