"""Opening SQLite or PostgreSQL, and running transactions off the event loop."""

import asyncio
import fcntl
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Concatenate, ParamSpec, Self, TypeVar

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, exc, func, make_url, select
from sqlalchemy.dialects import postgresql, sqlite

from cellcache.errors import CellcacheError
from cellcache.sizes import MIB
from cellcache_services.controller.errors import Unavailable

P = ParamSpec("P")
T = TypeVar("T")

_MIGRATION_LOCK = int.from_bytes(b"cellcach")
# The log swells while a plan reads the history, and without a size limit its file would stay that large.
_SQLITE_PRAGMAS = (
    "journal_mode=WAL",
    "synchronous=FULL",
    "secure_delete=ON",
    f"journal_size_limit={8 * MIB}",
)
_OLDEST_SQLITE = (3, 35)
"""The first with `RETURNING`."""
_ROWS_A_STATEMENT = 1024
_POSTGRES_THREADS = 4
_POSTGRES_DEFAULTS = {"connect_timeout": "5", "tcp_user_timeout": "10000"}
# A replica that hangs inside a transaction must not keep its row locks from the others.
# It is set for each transaction: behind a pooler such as pgbouncer, the next may run in another session.
_IDLE_TRANSACTION = "SET LOCAL idle_in_transaction_session_timeout = '30s'"


class DatabaseError(CellcacheError):
    """A database that cannot be opened."""


class Database:
    """One transaction a call. What a call has returned from is on disk."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.shared = engine.dialect.name != "sqlite"
        """Whether other replicas may be using it."""
        # SQLite takes one writer at a time, so more threads would only wait for its lock.
        self._threads = ThreadPoolExecutor(_POSTGRES_THREADS if self.shared else 1, "database")

    @classmethod
    @contextmanager
    def open(cls, url: str | None, state_dir: Path) -> Iterator[Self]:
        """The database at `url`, else the one in the state folder, with its schema brought up to date."""
        address = _address(url, state_dir)
        with ExitStack() as stack:
            try:
                if address.drivername == "sqlite":
                    stack.enter_context(_sole_use(Path(address.database or "")))
                database = cls(connect(address))
                stack.callback(database.engine.dispose)
                stack.callback(database._threads.shutdown, cancel_futures=True)
                _migrate(database.engine)
            except ImportError as error:
                raise DatabaseError("PostgreSQL needs its driver; install cellcache[postgres]") from error
            except (exc.DBAPIError, sqlite3.Error, OSError) as error:
                raise DatabaseError(f"cannot open the database {address}: {_cause(error)}") from error
            yield database

    async def run(
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **named: P.kwargs
    ) -> T:
        def transact() -> T:
            with self.engine.begin() as connection:
                return query(connection, *args, **named)

        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, transact)
        except (exc.OperationalError, exc.InterfaceError, exc.InternalError) as error:
            raise Unavailable(f"the controller's database failed: {_cause(error)}") from error

    async def scrub(self) -> None:
        """Leave no trace of deleted rows in SQLite's log. PostgreSQL does that when it vacuums."""

        def checkpoint() -> None:
            with closing(self.engine.raw_connection()) as connection:
                connection.cursor().execute("PRAGMA wal_checkpoint(TRUNCATE)")

        if not self.shared:
            await asyncio.get_running_loop().run_in_executor(self._threads, checkpoint)


def connect(address: URL) -> Engine:
    """An engine whose commits are durable. Parameters stay out of its errors, since they name users."""
    if address.drivername != "sqlite":
        # A prepared statement belongs to one session, which a pooler does not keep for us.
        unprepared = {"prepare_threshold": None}
        engine = create_engine(address, hide_parameters=True, pool_pre_ping=True, connect_args=unprepared)
        event.listen(engine, "begin", lambda connection: connection.exec_driver_sql(_IDLE_TRANSACTION))
        return engine
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise DatabaseError(
            f"this Python has SQLite {sqlite3.sqlite_version}, and the controller needs "
            f"{'.'.join(map(str, _OLDEST_SQLITE))} or newer; upgrade it, or use PostgreSQL (--database)"
        )
    engine = create_engine(address, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def prepare(connection: sqlite3.Connection, _: object) -> None:
        connection.isolation_level = None  # the driver would begin no transaction around a migration
        for pragma in _SQLITE_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    return engine


def upsert(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that can take `on_conflict_…`."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def insert_rows(
    connection: Connection,
    table: Table,
    columns: Sequence[str],
    rows: Sequence[tuple[object, ...]],
    on_conflict: str = "",
) -> None:
    """Insert many rows a statement. One by one, each would cost a turn at the GIL and SQLAlchemy's checks."""
    if not rows:
        return
    # sqlite3 takes longer to bind a None than any value, and cells leave three columns empty.
    given = {
        name: values
        for name, values in zip(columns, zip(*rows, strict=True), strict=True)
        if values[0] is not None or values.count(None) < len(values)
    }
    mark = "?" if connection.dialect.name == "sqlite" else "%s"
    head = f"INSERT INTO {table.name} ({', '.join(given)}) VALUES "
    marks = f"({', '.join([mark] * len(given))})"
    parameters, left = chain.from_iterable(zip(*given.values(), strict=True)), len(rows)
    while left:
        count = min(_ROWS_A_STATEMENT, 1 << left.bit_length() - 1)  # few sizes, so that each stays prepared
        statement = f"{head}{', '.join([marks] * count)} {on_conflict}"
        connection.exec_driver_sql(statement, tuple(islice(parameters, count * len(given))))
        left -= count


def _address(url: str | None, state_dir: Path) -> URL:
    if url is None:
        return URL.create("sqlite", database=str(state_dir.absolute() / "controller.db"))
    refusal = DatabaseError("--database must be like postgresql://user:password@host/name or sqlite:///file")
    try:
        address = make_url(url)
    except (exc.ArgumentError, ValueError):
        raise refusal from None
    if address.get_backend_name() in ("postgres", "postgresql"):
        return address.set(drivername="postgresql+psycopg", query={**_POSTGRES_DEFAULTS, **address.query})
    if address.get_backend_name() == "sqlite" and address.database not in (None, "", ":memory:"):
        return address.set(drivername="sqlite")
    raise refusal


@contextmanager
def _sole_use(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_name(f"{path.name}.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DatabaseError(
                f"another controller is using {path}; replicas need PostgreSQL, given by --database"
            ) from None
        path.touch(0o600)
        yield


def _migrate(engine: Engine) -> None:
    from alembic import command, config, util  # here, so that the planning worker starts without it

    settings = config.Config()
    settings.set_main_option("script_location", str(Path(__file__).parent / "migrations").replace("%", "%%"))
    with engine.begin() as connection:
        if engine.dialect.name == "postgresql":
            connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        settings.attributes["connection"] = connection
        try:
            command.upgrade(settings, "head")
        except util.CommandError as error:
            raise DatabaseError(
                f"the database {engine.url} was written by a later release ({error}); upgrade cellcache"
            ) from error


def _cause(error: Exception) -> str:
    text = str(getattr(error, "orig", None) or getattr(error, "strerror", None) or error)
    return text.strip().partition("\n")[0]
