"""The schema as it is today. A change here needs a revision in `migrations/versions`."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Double,
    Grouping,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    literal_column,
)

SERIAL = BigInteger().with_variant(Integer, "sqlite")
"""SQLite numbers rows only in a column spelt INTEGER."""

metadata = MetaData()

control = Table(
    "control",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("salt", Text, nullable=False),
    Column("planner", Text),
    Column("renewals", BigInteger, nullable=False, server_default="0"),
    Column("asked", BigInteger, nullable=False, server_default="0"),
    Column("answered", BigInteger, nullable=False, server_default="0"),
    Column("failure", Text),
    Column("plan_version", BigInteger, nullable=False, server_default="0"),
    Column("purged", BigInteger, nullable=False, server_default="0"),
    Column("purges_forgotten", BigInteger, nullable=False, server_default="0"),
    Column("erased", BigInteger, nullable=False, server_default="0"),
    Column("pin_changes", BigInteger, nullable=False, server_default="0"),
)

cells = Table(
    "cells",
    metadata,
    Column("id", Text, primary_key=True),
    Column("seen", Double, nullable=False),
    Column("heartbeat", Text, nullable=False),
    Column("earlier", Text, nullable=False),
    Column("draining", Boolean, nullable=False),
    Column("retired", Boolean, nullable=False),
)

plans = Table(
    "plans",
    metadata,
    Column("version", BigInteger, primary_key=True, autoincrement=False),
    Column("body", Text, nullable=False),
)

requests = Table(
    "requests",
    metadata,
    Column("number", SERIAL, primary_key=True),
    Column("received", Double, nullable=False),
    Column("time", Double, nullable=False),
    Column("pseudonym", Text),
    Column("object", Text, nullable=False),
    Column("size", BigInteger),
    Column("cell", Text),
    Column("x", Double),
    Column("y", Double),
    Column("type", Text),
)


def stretch_of(number: ColumnElement[int]) -> ColumnElement[int]:
    """Which run of 4,096 requests a row is in."""
    return Grouping(number.op(">>")(literal_column("12")))


# By user alone, every new row would dirty a page of its own. This way a commit writes the last few pages.
Index("requests_by_user", stretch_of(requests.c.number), requests.c.pseudonym)

reports = Table(
    "reports",
    metadata,
    Column("number", SERIAL, primary_key=True),
    Column("digest", Text, nullable=False, unique=True, index=True),
    Column("received", Double, nullable=False),
)

erasures = Table(
    "erasures",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("time", Double, nullable=False),
    Column("pseudonym", Text, nullable=False),
)

purges = Table(
    "purges",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("path", Text, nullable=False),
    Column("scope", Text, nullable=False),
)

preloads = Table(
    "preloads",
    metadata,
    Column("id", Text, primary_key=True),
    Column("updated", Double, nullable=False),
    Column("body", Text, nullable=False),
)

pins = Table(
    "pins",
    metadata,
    Column("path", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

types = Table(
    "types",
    metadata,
    Column("pseudonym", Text, primary_key=True),
    Column("type", Text, nullable=False),
)

ties = Table(
    "ties",
    metadata,
    Column("pseudonym", Text, primary_key=True),
    Column("other", Text, primary_key=True, index=True),
    Column("weight", Double, nullable=False),
)

presence = Table(
    "presence",
    metadata,
    Column("number", SERIAL, primary_key=True),
    Column("received", Double, nullable=False),
    Column("time", Double, nullable=False),
    Column("pseudonym", Text, nullable=False),
    Column("cell", Text, nullable=False),  # empty for a user who has left
    UniqueConstraint("pseudonym", "time", "cell", name="one_report"),
    sqlite_autoincrement=True,  # replicas read on from a number, so none may be used twice
)
