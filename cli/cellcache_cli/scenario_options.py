"""What the commands that simulate a trace share."""

from typing import Any

from pydantic import BaseModel, Field

from cellcache_loadgen.simulation import Scenario
from cellcache_loadgen.traces.options import Size


class ScenarioOptions(BaseModel):
    """The descriptions are the help of the flags. `Scenario` has the defaults, and checks the values."""

    train: float = Field(
        default=Scenario.train, description="The share of rows that plan and warm the caches, uncounted."
    )
    top: int | None = Field(default=None, description="Keep the N objects most asked for in training.")
    object_size: Size = Field(
        default=Scenario.object_size, description="Where there are no sizes, or objects are counted."
    )
    replan: float | None = Field(default=None, description="Seconds of trace time between plans.")

    def scenario(self, **fields: Any) -> Scenario:
        """A scenario with these options and the given fields."""
        return Scenario(
            train=self.train, top=self.top, object_size=self.object_size, replan_seconds=self.replan, **fields
        )
