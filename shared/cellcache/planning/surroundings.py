"""What an operator knows of users besides their requests: types, social ties and presence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

__all__ = ["Presence", "Surroundings", "Tie"]


class Tie(NamedTuple):
    """How friendly `user` is to `other`, from 0 to 1, and so how much `other` sways `user`."""

    user: str
    other: str
    weight: float = 1.0


class Presence(NamedTuple):
    """From `time` on, `user` stands in `cell`. No cell means that the user has left."""

    time: float
    user: str
    cell: str | None


@dataclass(frozen=True)
class Surroundings:
    """Given by the operator and never inferred. Users have the names that they have in the history."""

    types: Mapping[str, str] = field(default_factory=dict)
    ties: Sequence[Tie] = ()
    presence: Sequence[Presence] = ()

    def __bool__(self) -> bool:
        return bool(self.types or self.ties or self.presence)
