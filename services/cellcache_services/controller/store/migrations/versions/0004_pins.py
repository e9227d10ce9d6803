"""Titles that are pinned."""

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "pins",
        Column("path", Text, primary_key=True),
        Column("body", Text, nullable=False),
    )
    op.add_column("control", Column("pin_changes", BigInteger, nullable=False, server_default="0"))
