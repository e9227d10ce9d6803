"""A bounded memory of users."""

from collections import OrderedDict
from typing import Generic, TypeVar

MAX_USERS = 200_000
"""Users that a router remembers beyond those of its plan."""

T = TypeVar("T")


class RecentUsers(Generic[T]):
    """A value for each user, dropping whoever has been silent for longest."""

    def __init__(self, limit: int = MAX_USERS) -> None:
        self._limit = limit
        self._values: OrderedDict[str, T] = OrderedDict()

    def peek(self, user: str) -> T | None:
        return self._values.get(user)

    def recall(self, user: str) -> T | None:
        """Like `peek`, but counts as hearing from the user."""
        value = self._values.get(user)
        if value is not None:
            self._values.move_to_end(user)
        return value

    def remember(self, user: str, value: T) -> None:
        self._values[user] = value
        if len(self._values) > self._limit:
            self._values.popitem(last=False)

    def forget(self, user: str) -> None:
        self._values.pop(user, None)
