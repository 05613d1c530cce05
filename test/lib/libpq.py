"""The little of libpq that the Python tests need. A connection finds its server through the PG* variables."""

from __future__ import annotations

import ctypes
import select
from types import SimpleNamespace
from typing import NamedTuple, Sequence

CONNECTION_LOST = "08006"

_COPY_IN, _FATAL_ERROR = 4, 7  # of ExecStatusType
_PING_REJECT = 1
_POINTER, _INT, _TEXT = ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p

# Each function's result, and then its arguments.
_BLOCKING = {
    "connectdb": (_POINTER, _TEXT),
    "ping": (_INT, _TEXT),
    "exec": (_POINTER, _POINTER, _TEXT),
    "prepare": (_POINTER, _POINTER, _TEXT, _TEXT, _INT, _POINTER),
    "execPrepared": (_POINTER, _POINTER, _TEXT, _INT, _POINTER, _POINTER, _POINTER, _INT),
    "sendQuery": (_INT, _POINTER, _TEXT),
    "getResult": (_POINTER, _POINTER),
    "putCopyData": (_INT, _POINTER, _TEXT, _INT),
    "putCopyEnd": (_INT, _POINTER, _TEXT),
}
_IMMEDIATE = {
    "errorMessage": (_TEXT, _POINTER),
    "cmdTuples": (_TEXT, _POINTER),
    "resultErrorField": (_TEXT, _POINTER, _INT),
    "getvalue": (_TEXT, _POINTER, _INT, _INT),
    "getisnull": (_INT, _POINTER, _INT, _INT),
    "clear": (None, _POINTER),
    "finish": (None, _POINTER),
    **dict.fromkeys("status socket backendPID consumeInput isBusy resultStatus ntuples nfields".split(),
                    (_INT, _POINTER)),
}


def _bind() -> SimpleNamespace:
    """Only calls that can block let go of the interpreter's lock. Passing it round for each value is slow."""
    functions = {}
    for library, signatures in (ctypes.CDLL("libpq.so.5"), _BLOCKING), (ctypes.PyDLL("libpq.so.5"), _IMMEDIATE):
        for name, (result, *arguments) in signatures.items():
            function = functions[name] = getattr(library, "PQ" + name)
            function.restype, function.argtypes = result, arguments
    return SimpleNamespace(**functions)


_pq = _bind()


class Error(Exception):
    def __init__(self, state: str, message: str, sql: str = "") -> None:
        super().__init__(f"error {state} ({message})")
        self.state, self.sql = state, sql


class Result(NamedTuple):
    lines: list[str]  # a row each, as in "1|apple|NULL"
    count: int  # of the command's tag


def is_recovering() -> bool:
    """Whether the server is there, but takes no connections yet."""
    return _pq.ping(b"") == _PING_REJECT


def _value(result: int, row: int, column: int) -> str:
    return _pq.getvalue(result, row, column).decode() or ("NULL" if _pq.getisnull(result, row, column) else "")


def _lines(result: int) -> list[str]:
    rows, columns = range(_pq.ntuples(result)), range(_pq.nfields(result))
    if len(columns) == 1:
        return [_value(result, row, 0) for row in rows]
    return ["|".join(_value(result, row, column) for column in columns) for row in rows]


class Connection:
    """Of several statements that are sent together, the last gives the result."""

    def __init__(self, database: str, **settings: str) -> None:
        options = " ".join(f"-c{name}={value}" for name, value in {"client_min_messages": "error", **settings}.items())
        self._handle = _pq.connectdb(f"dbname={database} options='{options}'".encode())
        if self.is_lost:
            error = self._loss()
            self.close()
            raise error
        self.pid: int = _pq.backendPID(self._handle)
        self.sql = ""  # what send() sent last
        self.outcome: Result | Error = Result([], 0)  # and what came of it, once it has finished
        self._is_busy = False

    @property
    def is_lost(self) -> bool:
        return _pq.status(self._handle) != 0

    def close(self) -> None:
        _pq.finish(self._handle)
        self._handle = None

    # These wait for the result, and raise an Error.

    def run(self, sql: str) -> Result:
        return self._take(_pq.exec(self._handle, sql.encode()), sql)

    def copy(self, sql: str, data: str) -> Result:
        result = _pq.exec(self._handle, sql.encode())
        if _pq.resultStatus(result) == _COPY_IN:
            _pq.clear(result)
            _pq.putCopyData(self._handle, data.encode(), len(data.encode()))
            _pq.putCopyEnd(self._handle, None)
            result = _pq.getResult(self._handle)
        return self._take(result, sql)

    def prepare(self, name: str, sql: str) -> None:
        self._take(_pq.prepare(self._handle, name.encode(), sql.encode(), 0, None), sql)

    def execute(self, name: str, parameters: Sequence[str]) -> Result:
        values = (_TEXT * len(parameters))(*map(str.encode, parameters))
        return self._take(_pq.execPrepared(self._handle, name.encode(), len(values), values, None, None, 0), name)

    # These are for statements that may block.

    def send(self, sql: str) -> None:
        if not _pq.sendQuery(self._handle, sql.encode()):
            raise self._loss(sql)
        self.sql, self._is_busy = sql, True

    def has_finished(self, patience: float = 0) -> bool:
        if not self._is_busy:
            return True
        select.select([_pq.socket(self._handle)], [], [], patience)
        if not _pq.consumeInput(self._handle):
            self.outcome, self._is_busy = self._loss(self.sql), False
        while self._is_busy and not _pq.isBusy(self._handle):
            if result := _pq.getResult(self._handle):
                self.outcome = self._read(result, self.sql)
            else:
                self._is_busy = False
        return not self._is_busy

    def _take(self, result: int, sql: str) -> Result:
        outcome = self._read(result, sql)
        if isinstance(outcome, Error):
            raise outcome
        return outcome

    def _read(self, result: int, sql: str) -> Result | Error:
        try:
            if _pq.resultStatus(result) != _FATAL_ERROR:
                return Result(_lines(result), int(_pq.cmdTuples(result) or 0))
            state, message = (_pq.resultErrorField(result, ord(code)) for code in "CM")
            return Error(state.decode(), message.decode(), sql) if state else self._loss(sql)
        finally:
            _pq.clear(result)

    def _loss(self, sql: str = "") -> Error:
        return Error(CONNECTION_LOST, _pq.errorMessage(self._handle).decode().partition("\n")[0], sql)


def replace_database(name: str) -> None:
    server = Connection("postgres")
    server.run(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
    server.run(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING 'UTF8' LOCALE 'C'")
    server.close()
