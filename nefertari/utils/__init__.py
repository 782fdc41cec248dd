"""Helpers for views, event handlers and start-up code."""

from nefertari.utils._dictset import dictset
from nefertari.utils._functions import (
    chdir,
    drop_reserved_params,
    extend_list,
    get_json_encoder,
    is_document,
    isnumeric,
    issequence,
    json_dumps,
    maybe_dotted,
    merge_dicts,
    process_fields,
    process_limit,
    snake2camel,
    split_strip,
    str2dict,
    validate_data_privacy,
)
from nefertari.utils.data import DataProxy, FieldData, dict2obj, obj2dict, to_dicts, to_objs

_split = split_strip

__all__ = [
    "DataProxy",
    "FieldData",
    "_split",
    "chdir",
    "dict2obj",
    "dictset",
    "drop_reserved_params",
    "extend_list",
    "get_json_encoder",
    "is_document",
    "isnumeric",
    "issequence",
    "json_dumps",
    "maybe_dotted",
    "merge_dicts",
    "obj2dict",
    "process_fields",
    "process_limit",
    "snake2camel",
    "split_strip",
    "str2dict",
    "to_dicts",
    "to_objs",
    "validate_data_privacy",
]
