"""Users' types, ties and presence."""

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Integer, Text, UniqueConstraint

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "types",
        Column("pseudonym", Text, primary_key=True),
        Column("type", Text, nullable=False),
    )
    op.create_table(
        "ties",
        Column("pseudonym", Text, primary_key=True),
        Column("other", Text, primary_key=True, index=True),
        Column("weight", Double, nullable=False),
    )
    op.create_table(
        "presence",
        Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
        Column("received", Double, nullable=False),
        Column("time", Double, nullable=False),
        Column("pseudonym", Text, nullable=False),
        Column("cell", Text, nullable=False),
        UniqueConstraint("pseudonym", "time", "cell", name="one_report"),
        sqlite_autoincrement=True,
    )
