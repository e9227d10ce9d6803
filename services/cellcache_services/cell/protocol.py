"""The calls that cells make to one another, and their replies. Any may be lost, late or repeated."""

from enum import StrEnum

from msgspec import Struct

from cellcache.http.fields import Fields
from cellcache.http.heads import Bypass, Head
from cellcache_services.cell.purges import PurgeRule
from cellcache_services.cell.storage.pieces import Manifest, Piece

BlockName = str
"""A block's id in hexadecimal; MessagePack has no integer so wide."""


class _Message(Struct, tag=True, omit_defaults=True):
    pass


class Read(_Message):
    """To a block's home: give what you hold of this block, getting it from the origin if need be."""

    key: str
    target: str
    index: int
    headers: dict[str, str] = {}
    """The viewer's, to choose a variant and to pass to the origin."""
    head: Head | None = None
    """The newest that the reader knows."""
    pinned: bool = False
    """Only `head`'s version will do, however old: a response has begun with it."""
    whole: bool = False
    """The reader could not gather the fragments."""
    refetch: bool = False
    """Download the object again: a block is lost that the origin cannot send alone."""
    preload: bool = False


class Get(_Message):
    """Give your part of this block's stripe, if you have one."""

    block: BlockName


class GetSource(_Message):
    """Give just the source symbols that you hold of this placement: your run of the block's bytes."""

    block: BlockName
    placed: float


class Touch(_Message):
    """To a block's home: count reads that did not pass through you."""

    block: BlockName
    count: int = 1


class Put(_Message):
    """From a block's home: hold this fragment. With `pull`, fetch its packets of that target yourself."""

    piece: Piece
    pull: str | None = None


class Offer(_Message):
    """To a block's home: here is a block that came in a download of its whole object."""

    piece: Piece
    preload: bool = False


class Drop(_Message):
    """Remove your part of a stripe, if it was placed no later than this, and by this home if one is named."""

    block: BlockName
    placed: float
    home: str | None = None


class Check(_Message):
    """Which of these placements do you hold a part of?"""

    placements: list[tuple[BlockName, float]]


class Adopt(_Message):
    """To a block's home: you do not know this piece of mine. Take the block over, or have me drop it."""

    manifest: Manifest


class Doubt(_Message):
    """This object has changed at the origin."""

    key: str


class Decode(_Message):
    """One round of cooperative decoding."""

    session: str
    block: BlockName
    digest: str
    heard: list[bytes] = []
    stalled: bool = False
    """Answer with your reduced packets."""


class More(_Message):
    """The next bytes of a download."""

    download: str
    offset: int


class Release(_Message):
    """I have finished with this download."""

    download: str


class Ping(_Message):
    pass


Call = (
    Read
    | Get
    | GetSource
    | Touch
    | Put
    | Offer
    | Drop
    | Check
    | Adopt
    | Doubt
    | Decode
    | More
    | Release
    | Ping
)


class Forward(StrEnum):
    """Why a request went to the origin, in the words of RFC 9211."""

    MISS = "uri-miss"
    STALE = "stale"
    BYPASS = "bypass"
    METHOD = "method"


class Trail(Struct, frozen=True, omit_defaults=True):
    """What the origin had to do with an answer."""

    forward: Forward | None = None
    status: int = 0
    """The origin's, where it matters."""
    fetched: bool = False
    """Content came from the origin for this very request."""
    stored: bool = False
    collapsed: bool = False
    bypass: Bypass | None = None


class Found(_Message):
    piece: Piece
    trail: Trail = Trail()


class Relay(_Message):
    """The origin's response as a stream, to be read with `More`."""

    cell: str
    download: str
    status: int
    fields: Fields
    length: int | None
    trail: Trail
    verbatim: bool = False
    """The origin saw the viewer's own range and conditions."""


class Pass(_Message):
    """Nothing here can be shared: ask the origin yourself."""

    bypass: Bypass


class Elsewhere(_Message):
    """Read this instead: another variant, or the first block of an object shorter than you thought."""

    key: str
    index: int


class Changed(_Message):
    """The pinned version is gone from the origin."""


class Lost(_Message):
    """The block is gone, and the origin can only send the whole object."""


class Failed(_Message):
    status: int
    detail: str


class Chunk(_Message):
    """Empty at the end of a download."""

    content: memoryview


class Held(_Message):
    held: list[bool]


class Verdict(_Message):
    """Whether a piece was, or is to be, kept."""

    keep: bool


class Nothing(_Message):
    pass


Reply = Found | Relay | Pass | Elsewhere | Changed | Lost | Failed | Chunk | Held | Verdict | Nothing


class Envelope(Struct, frozen=True):
    """Calls from one cell. Purges travel with them, so that no two cells that talk disagree about any."""

    sender: str
    purge_number: int
    purges: list[PurgeRule]
    calls: list[Call]


class Answer(Struct, frozen=True):
    purge_number: int
    purges: list[PurgeRule]
    replies: list[Reply] | None
    """None from a cell that lacks purges and wants them first."""


def block_name(block: int) -> BlockName:
    return f"{block:x}"


def named_block(name: BlockName) -> int:
    return int(name, 16)


def content_size(message: Call | Reply) -> int:
    """The content that a message carries, which counts as peer traffic."""
    if isinstance(message, Found | Put | Offer):
        return len(message.piece.payload)
    if isinstance(message, Chunk):
        return len(message.content)
    return sum(map(len, message.heard)) if isinstance(message, Decode) else 0
