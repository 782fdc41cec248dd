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
_OUTAGES = {
    *(6, 7, 89, 133, 202, 384, 9001),  # a node, or a router's shard, cannot be reached
    *(91, 134, 189, 10107, 11600, 11602, 13435, 13436),  # a shutdown or an election
    *(43, 175, 237, 11601),  # a cursor or an operation was ended
    *(63, 150, 249, 13388),  # a router is behind on where the data is
    *(50, 64, 262, 14031),  # time limits, and a full disk
}
_TRANSACTION_EXPIRED = 290
TOO_SLOW = "The write took longer than the database allows; change fewer rows at once."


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


def is_outage(error: BaseException | None) -> bool:
    """Whether a driver's error says that the database could not be reached, or could not serve."""
    if isinstance(error, driver.ConnectionFailure | driver.WriteConcernError):
        return True
    return error is not None and _details(error).get("code") in _OUTAGES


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
    if code == _TRANSACTION_EXPIRED:
        return unavailable(TOO_SLOW)
    is_down = isinstance(error, driver.ServerSelectionTimeoutError | driver.NetworkTimeout)
    if not is_down and (code in _CONFLICTS or error.has_error_label("TransientTransactionError")):
        return TransientError()
    if is_outage(error) or code in (_UNAUTHORIZED, _WRONG_LOGIN):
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
