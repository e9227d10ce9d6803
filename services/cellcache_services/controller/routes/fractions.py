"""`POST /v1/fractions`: how to share cells among clusters, for an operator who is sizing a network."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter
from pydantic import BaseModel, Field, ValidationInfo, field_validator

from cellcache.messages import Message
from cellcache.planning.fractions.optimum import hit_probability, water_fill

MAX_CLUSTERS = 10_000
MAX_OVERLAPPING = 100
"""The exact form takes a solver, whose time grows with the cube of the clusters."""

router = APIRouter(tags=["planning"])

Mass = Annotated[float, Field(ge=0, le=1e18, strict=True)]


class FractionsQuestion(Message):
    """Clusters, and how many cells a user can reach."""

    masses: list[Mass] = Field(
        min_length=1,
        max_length=MAX_CLUSTERS,
        description="For each cluster, the share of all requests that ask for its top objects. With `tops`, "
        "each object's share instead. Masses that sum to more than 1 are read as counts, and scaled to 1.",
        examples=[[0.5, 0.3, 0.2]],
    )
    cells_in_range: float = Field(
        gt=0,
        le=1e18,
        strict=True,
        description="The mean number of cells that a user reaches: λπR².",
        examples=[6],
    )
    tops: list[Annotated[list[Annotated[int, Field(ge=0)]], Field(max_length=MAX_CLUSTERS)]] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_OVERLAPPING,
        description="Where clusters share objects: each cluster's top objects, as indices into `masses`.",
        examples=[None],
    )

    @field_validator("masses")
    @classmethod
    def _some_mass(cls, masses: list[float]) -> list[float]:
        if not any(masses):
            raise ValueError("every mass is 0; at least one must be more")
        return masses

    @field_validator("tops")
    @classmethod
    def _known_objects(cls, tops: list[list[int]] | None, info: ValidationInfo) -> list[list[int]] | None:
        objects = len(info.data.get("masses", ()))
        if tops and objects and any(index >= objects for top in tops for index in top):
            raise ValueError(f"an index is not in masses; use 0 to {objects - 1}")
        return tops


class FractionsAnswer(BaseModel):
    """The best share of the cells for each cluster, and the hit probability that it gives."""

    fractions: list[float]
    hit_probability: float


@router.post("/v1/fractions")
def fractions(question: FractionsQuestion) -> FractionsAnswer:
    """Share cells that lie at random among clusters, for the best chance of a hit in range."""
    masses, in_range = np.array(question.masses), question.cells_in_range
    masses /= max(1.0, masses.sum())
    if question.tops is None:
        best = water_fill(masses, in_range)
        hits = hit_probability(masses, best, in_range)
    else:
        from cellcache.planning.fractions.shelves import Shelves  # loads scipy

        shelves = Shelves(question.tops, masses)
        best = shelves.best_fractions(in_range)
        hits = shelves.hit_probability(best, in_range)
    return FractionsAnswer(fractions=best.tolist(), hit_probability=min(1.0, hits))
