"""The calls that cells make to one another, and their replies. docs/peer-protocol.md explains how they work.

Any call may be lost, late or repeated. Unknown fields are ignored, so a message can gain optional ones.
"""

from enum import StrEnum
from typing import Annotated, Any

from msgspec import Meta, Struct

from cellcache.http.fields import Fields
from cellcache.http.heads import Bypass, Head
from cellcache_services.cell.purges import PurgeRule
from cellcache_services.cell.storage.pieces import Manifest, Piece

VERSION = 2

BlockName = Annotated[str, Meta(pattern=r"^[0-9a-f]{1,64}\Z")]
"""A block's id in hexadecimal; MessagePack has no integer so wide."""


class Message(Struct, tag=True, omit_defaults=True):
    pass


class Want(Struct, frozen=True, omit_defaults=True):
    """One viewer's request for an object: all that is needed to ask the origin for it."""

    key: str
    target: str
    headers: dict[str, str] = {}
    """The viewer's, to choose a variant and to pass to the origin."""
    viewer: str = ""
    """The user, or else the address."""
    preload: bool = False


# Reading what is stored.


class Lookup(Message):
    """To a block's home: how is this block stored? Send your own part of the range too."""

    key: str
    index: int
    version: str = ""
    """Empty: the newest that you know."""
    start: int = 0
    stop: int = 0
    search: bool = True
    """Also ask the cells that held it before the group changed."""


class GetBytes(Message):
    """Send a range of the block with this digest, if your piece has it as it is."""

    block: BlockName
    digest: str
    start: int
    stop: int


class Get(Message):
    """Send your whole piece of this block."""

    block: BlockName


class Decode(Message):
    """One round of cooperative decoding."""

    session: str
    block: BlockName
    digest: str
    heard: list[bytes] = []
    stalled: bool = False
    """Answer with your reduced packets."""


# Filling.


class Claim(Message):
    """To the home of these blocks: which cell is filling each? Where none is, let it be me."""

    key: str
    indexes: list[int]
    cell: str
    version: str | None = None
    """Report blocks stored in this version, or if empty in any. None: ignore what is stored."""
    take: bool = True
    """False: only tell me."""
    instead_of: str = ""
    """A cell whose claims are void, since it has no fill or does not answer."""
    stamp: float = 0
    """That of the claim found void. If the cell has claimed the block again since, it keeps it. 0: any."""


class Holds(Message):
    """To the home of these blocks, each a key and an index: which are stored, in any version?"""

    blocks: list[tuple[str, int]]


class Join(Message):
    """To the cell that claimed a block: give me the head that you have, or are asking the origin for."""

    want: Want
    index: int


class Follow(Message):
    """To a filling cell: send the bytes that you have from `offset` on, as soon as there are any."""

    key: str
    version: str
    reader: str
    offset: int
    stop: int
    counts: bool = False
    """This is a new request for the block, for admission to weigh."""
    viewer: str = ""
    fetch: tuple[Head, Want] | None = None
    """Start a fill if none will bring these bytes."""
    force: bool = False
    """Do so even if the home says that the block is stored."""


class Leave(Message):
    """This reader has gone. If it `finished` its range, the blocks that it touched are worth completing."""

    key: str
    version: str
    reader: str
    finished: bool


# Placing, behind the responses.


class Offer(Message):
    """To a block's home: a fill has brought this block. Store it if it is worth its space."""

    piece: Piece
    preload: bool = False
    requests: int = 1


class Pull(Message):
    """To a block's home: have each cell of its stripe fetch its own packets from the origin."""

    want: Want
    index: int


class Touch(Message):
    """To a block's home: count requests that stored pieces have served."""

    block: BlockName
    count: int = 1
    length: int = 0


class Expect(Message):
    """To the homes of the next runs of a title: viewers have read these blocks, and are on their way."""

    blocks: list[BlockName]


class Refresh(Message):
    """To a block's home: the origin has confirmed this head."""

    head: Head
    index: int


class Put(Message):
    """From a block's home: hold this fragment. With `pull`, fetch its packets of that target yourself."""

    piece: Piece
    pull: str | None = None


class Amend(Message):
    """From a block's home: take this manifest for your piece, and append the packets that you lack."""

    piece: Piece


class Drop(Message):
    """Remove your part of a stripe, if it was placed no later than this, and by this home if one is named."""

    block: BlockName
    placed: float
    home: str | None = None


class Check(Message):
    """Which of these placements do you hold a part of?"""

    placements: list[tuple[BlockName, float]]


class Adopt(Message):
    """To a block's home: you do not know this piece of mine. Take the block over, or have me drop it."""

    manifest: Manifest


class MarkStale(Message, tag="Doubt"):
    """This object has changed at the origin."""

    key: str


class OriginSilent(Message):
    """This origin has gone silent for me. Unless you have just heard from it, do not wait for it either."""

    origin: str


class Ping(Message):
    pass


# Sent only by cells of protocol 1; see `group/protocol_1.py`.


class Read(Message):
    """To a block's home: send the block, fetching it if need be.

    If `pinned`, only `head`'s version will do.
    """

    key: str
    target: str
    index: int
    headers: dict[str, str] = {}
    head: Head | None = None
    pinned: bool = False
    preload: bool = False


class GetSource(Message):
    """Send the source symbols that you hold of this placement."""

    block: BlockName
    placed: float


Call = (
    Lookup | GetBytes | Get | Decode | Claim | Join | Follow | Leave | Offer | Pull | Touch | Refresh | Put
    | Amend | Drop | Check | Adopt | MarkStale | OriginSilent | Ping | Read | GetSource | Holds | Expect
)  # fmt: skip


class Forward(StrEnum):
    """Why a request went to the origin, in the words of RFC 9211."""

    MISS = "uri-miss"
    STALE = "stale"
    BYPASS = "bypass"
    METHOD = "method"


class CacheStatus(Struct, frozen=True, omit_defaults=True):
    """What the origin had to do with an answer: the parameters of `Cache-Status`."""

    forward: Forward | None = None
    status: int = 0
    """The origin's, where it matters."""
    fetched: bool = False
    """Content came from the origin for this very request."""
    stored: bool = False
    collapsed: bool = False
    bypass: Bypass | None = None


class Located(Message):
    manifest: Manifest
    """Under the newest head of its version."""
    content: memoryview = memoryview(b"")
    """The first of the runs asked for that the manifest's holder has."""


class Found(Message):
    piece: Piece
    trail: CacheStatus = CacheStatus()


class Chunk(Message):
    content: memoryview


class Fillers(Message):
    cells: list[str]
    """For each block, the cell that fills it; empty if it is stored."""
    stamp: float = 0
    """Of the last block's claim. It changes each time the claim is made."""


class Holdings(Message):
    held: list[bool]


class Opened(Message):
    """The version that a response will be of. Its size is negative while the origin has not told it."""

    head: Head
    cache_status: CacheStatus
    filler: str = ""
    """The cell whose fill brings its content."""
    cookies: Fields = ()
    """What the origin set. Only the request that went there gets them, so they never leave its cell."""


class Arrived(Message):
    """Bytes of a fill. Empty at the end of the object."""

    content: memoryview
    fetched: bool = False
    """This reader started the fill."""
    digest: str = ""
    """Of the block, once it is complete."""


class Pass(Message):
    """Nothing here can be shared: ask the origin yourself."""

    bypass: Bypass


class Changed(Message):
    """The version is gone from the origin."""


class Lost(Message):
    """The bytes are gone, and with no validator the origin cannot be asked for more of this version."""


class Failed(Message):
    status: int
    detail: str


class Held(Message):
    held: list[bool]


class Verdict(Message):
    """Whether a piece was, or is to be, kept."""

    keep: bool


class Later(Message):
    """This call would hold up the others in its envelope: send it alone."""


class Nothing(Message):
    pass


Reply = (
    Located | Found | Chunk | Fillers | Opened | Arrived | Pass | Changed | Lost | Failed | Held
    | Verdict | Later | Nothing | Holdings
)  # fmt: skip


class Envelope(Struct, frozen=True):
    """Calls from one cell. Purges travel with them, so that no two cells that talk disagree about any."""

    sender: str
    purge_number: int
    purges: list[PurgeRule]
    calls: list[Call]
    protocol: int = 1


class Answer(Struct, frozen=True):
    purge_number: int
    purges: list[PurgeRule]
    protocol: int = 1
    clock: float | None = None
    """The answering cell's time, for a caller that has had none from the controller."""
    clock_is_set: bool = False
    left_out: bool = False
    """The answering cell places blocks without the caller, whom it cannot call."""
    replies: list[Reply] | None = None
    """None from a cell that lacks purges and wants them first. Last, so that content ends the message."""


def block_name(block: int) -> BlockName:
    return f"{block:x}"


def named_block(name: BlockName) -> int:
    return int(name, 16)


def content_size(message: Any) -> int:
    """The content that a message carries, which counts as peer traffic."""
    if (content := getattr(message, "content", None)) is not None:
        return len(content)
    if (piece := getattr(message, "piece", None)) is not None:
        return len(piece.payload)
    return sum(map(len, message.heard)) if isinstance(message, Decode) else 0
