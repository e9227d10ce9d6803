"""A service's log: one line an event, on standard error."""

import logging

# At `info` these log every URL called, or every step of starting.
_TALKATIVE = ("alembic", "httpcore", "httpx", "numba", "uvicorn")


def configure_logging(level: str) -> None:
    """Send the log to standard error from `level` up."""
    logging.basicConfig(
        level=level.upper(),
        format="%(asctime)s %(levelname)s %(name)s: %(message)s",
        datefmt="%Y-%m-%dT%H:%M:%S%z",
    )
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(max(logging.WARNING, logging.getLogger().level))
