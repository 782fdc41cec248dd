"""Turns the driver's errors into the framework's."""

import functools
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import mongoengine
from bson.errors import BSONError
from pymongo import errors as driver
from pyramid.exceptions import ConfigurationError

from nefertari.backend import duplicate_error
from nefertari.errors import Problem, TransientError, bad_request, unavailable
from nefertari.schema import Schema
from nefertari_mongodb._connection import ServerAddress
from nefertari_mongodb._mapping import mapping_of

F = TypeVar("F", bound=Callable[..., Any])

log = logging.getLogger("nefertari.mongodb")

DUPLICATE_KEY = 11000
_UNAUTHORIZED, _WRONG_LOGIN = 13, 18
# A lock time-out, a write conflict, a lost snapshot, and a lost transaction.
_CONFLICTS = {24, 112, 246, 251}
_TOO_LARGE = {10334, 17419, 17420, 388}
# Bad value, type mismatch, overflow, a changed _id, a schema validator, and unindexable values.
_REFUSED_VALUES = {2, 14, 15, 66, 121, 171, 16755}
_OUTAGES = {6, 7, 50, 64, 89, 91, 189, 262, 9001, 11600, 11601, 11602, 14031}


@contextmanager
def translate_errors(schema: Schema | None = None) -> Iterator[None]:
    try:
        yield
    except (driver.PyMongoError, BSONError, mongoengine.OperationError) as error:
        is_wrapped = isinstance(error, mongoengine.OperationError)
        cause = (error.__context__ if is_wrapped else None) or error
        if (translation := _translate(cause, schema)) is None:
            raise
        raise translation from cause


def translates_errors(method: F) -> F:
    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        with translate_errors():
            return method(*args, **kwargs)

    return cast(F, call)


def _details(error: BaseException) -> Mapping[str, Any]:
    if not isinstance(error, driver.OperationFailure):
        return {}
    details = error.details or {}
    failures = details.get("writeErrors") or details.get("writeConcernErrors")
    return failures[0] if failures else {"code": error.code, **details}


def _translate(error: BaseException, schema: Schema | None) -> Exception | None:
    details = _details(error)
    code = details.get("code")
    if code == DUPLICATE_KEY and schema is not None:
        paths = details.get("keyPattern") or ()
        columns = mapping_of(schema).columns.values()
        return duplicate_error(schema, [column.name for column in columns if column.path in paths])
    if isinstance(error, driver.DocumentTooLarge) or code in _TOO_LARGE:
        return bad_request([Problem("body", "", "The data is larger than MongoDB can take.")])
    if isinstance(error, BSONError) or (schema is not None and code in _REFUSED_VALUES):
        return bad_request([Problem("body", "", "The database refused a value.")])
    if not isinstance(error, driver.PyMongoError):
        return None
    is_down = isinstance(error, driver.ServerSelectionTimeoutError | driver.NetworkTimeout)
    if not is_down and (code in _CONFLICTS or error.has_error_label("TransientTransactionError")):
        return TransientError()
    is_cut_off = isinstance(error, driver.ConnectionFailure | driver.WriteConcernError)
    if is_cut_off or code in _OUTAGES or code in (_UNAUTHORIZED, _WRONG_LOGIN):
        log.warning("MongoDB is unavailable: %s", details.get("codeName") or type(error).__name__)
        return unavailable("The database is unavailable.")
    return None


def start_up_error(address: ServerAddress, error: driver.PyMongoError) -> ConfigurationError:
    details = _details(error)
    if details.get("code") == _WRONG_LOGIN:
        reason = "refused the user name or password (is authSource right?)"
    elif details.get("code") == _UNAUTHORIZED:
        reason = f"wants a user with the readWrite role on the database {address.database}"
    elif isinstance(error, driver.ConnectionFailure):
        reason = "cannot be reached: start it, or check the address, replicaSet and TLS options"
    else:
        reason = "failed: " + str(details.get("errmsg") or error).splitlines()[0]
    return ConfigurationError(f"Setting {address.setting}: MongoDB at {address.hosts} {reason}")
