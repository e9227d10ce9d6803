"""Index users within stretches of the history, and date report ids so that they expire with their rows."""

import time

from alembic import op
from sqlalchemy import Column, Double, text

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.drop_index("ix_requests_pseudonym", "requests")
    op.create_index("requests_by_user", "requests", [text("(number >> 12)"), "pseudonym"])
    op.add_column("reports", Column("received", Double, nullable=False, server_default=str(time.time())))
