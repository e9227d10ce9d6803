"""Fitting viewers to the link: who plays what, what the link can carry, and who goes first.

An adaptive player picks a rendition by the speed of its last downloads. Behind a cache a hit is fast, so the
player moves up to a rendition that is not cached, and floods the link. These modules prevent that:

| Module | Decides |
|---|---|
| `titles` | Which title, rendition and place a URL is, and how much of each rendition is cached |
| `playbacks` | Which playback a request belongs to, and how much it has buffered |
| `link` | The link's capacity, from the reports of all cells, and each cell's share |
| `urgency` | Which fills wait for which, and what a cell reports of its own use |
| `fitting` | Each title's ceiling, the renditions to offer, and the pace that holds a player back |
| `guide` | All of these together, for one cell |

Rates and bit rates are in bit/s throughout. Times are seconds on a clock that the caller reads.
"""
