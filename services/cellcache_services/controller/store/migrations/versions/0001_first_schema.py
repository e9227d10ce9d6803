"""Cells, plans, history, purges and preloads."""

import secrets

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    serial = BigInteger().with_variant(Integer, "sqlite")
    counters = "renewals", "asked", "answered", "plan_version", "purged", "purges_forgotten", "erased"
    control = op.create_table(
        "control",
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("salt", Text, nullable=False),
        Column("planner", Text),
        Column("failure", Text),
        *(Column(name, BigInteger, nullable=False, server_default="0") for name in counters),
    )
    op.bulk_insert(control, [{"id": 1, "salt": secrets.token_hex(16)}])
    op.create_table(
        "cells",
        Column("id", Text, primary_key=True),
        Column("seen", Double, nullable=False),
        Column("heartbeat", Text, nullable=False),
        Column("earlier", Text, nullable=False),
        Column("draining", Boolean, nullable=False),
        Column("retired", Boolean, nullable=False),
    )
    op.create_table(
        "plans",
        Column("version", BigInteger, primary_key=True, autoincrement=False),
        Column("body", Text, nullable=False),
    )
    op.create_table(
        "requests",
        Column("number", serial, primary_key=True),
        Column("received", Double, nullable=False),
        Column("time", Double, nullable=False),
        Column("pseudonym", Text, index=True),
        Column("object", Text, nullable=False),
        Column("size", BigInteger),
        Column("cell", Text),
        Column("x", Double),
        Column("y", Double),
        Column("type", Text),
    )
    op.create_table(
        "reports",
        Column("number", serial, primary_key=True),
        Column("digest", Text, nullable=False, unique=True, index=True),
    )
    op.create_table(
        "erasures",
        Column("number", BigInteger, primary_key=True, autoincrement=False),
        Column("time", Double, nullable=False),
        Column("pseudonym", Text, nullable=False),
    )
    op.create_table(
        "purges",
        Column("number", BigInteger, primary_key=True, autoincrement=False),
        Column("path", Text, nullable=False),
        Column("scope", Text, nullable=False),
    )
    op.create_table(
        "preloads",
        Column("id", Text, primary_key=True),
        Column("updated", Double, nullable=False),
        Column("body", Text, nullable=False),
    )
