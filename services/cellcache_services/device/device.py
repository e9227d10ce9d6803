"""A device as a whole: finds objects and neighbours through the controller, and hands datagrams round."""

import asyncio
import logging
import secrets
import time
from collections import OrderedDict
from dataclasses import dataclass

import httpx
from pydantic import ValidationError

from cellcache.coding import BadPacket
from cellcache.downloads import DEVICES_ROUTE, Interest, Meeting
from cellcache.http.keys import title_of
from cellcache_client.remote import Remote, locate
from cellcache_services.device.datagrams import object_tag, tag_in, unpack
from cellcache_services.device.party import Party
from cellcache_services.device.radio import Address, Radio
from cellcache_services.device.settings import DeviceSettings
from cellcache_services.device.shelf import Shelf
from cellcache_services.device.stream import Stream
from cellcache_services.device.tally import Tally
from cellcache_services.runtime.auth import load_token
from cellcache_services.runtime.tls import client_context

log = logging.getLogger(__name__)

_HELLO_SECONDS = 0.25
_ANSWER_SECONDS = 0.05
"""For neighbours to say what they hold of the next segment of a title."""
_RETRY_SECONDS = 5
_LINGER_SECONDS = 600
"""How long a device offers what it has played: the length of a video in Chen et al."""
_STREAMS = 1024
_CONTROLLER_SECONDS = 3
_CELL_SECONDS = 30


@dataclass
class _Title:
    gathered: float
    """When the wait for neighbours ends."""
    meeting: Meeting | None = None
    renew: float = 0


class Device:
    def __init__(self, settings: DeviceSettings) -> None:
        self.id = secrets.token_hex(8)
        self.tally = Tally()
        self.shelf = Shelf(settings.capacity)
        self._settings = settings
        self._token = load_token(settings)
        self._http = httpx.AsyncClient(timeout=_CELL_SECONDS, verify=client_context(settings))
        self.radio = Radio(settings, self.tally)
        self.radio.on_datagram = self._hear
        self._streams: OrderedDict[bytes, Stream] = OrderedDict()
        self._titles: dict[str, _Title] = {}

    @property
    def neighbours(self) -> int:
        return len(
            {member.hello.sender for stream in self._streams.values() for member in stream.party.members}
        )

    async def run(self) -> None:
        """Keep in touch with the neighbours and the controller, until cancelled."""
        try:
            await asyncio.gather(self.radio.run(), self._keep_greeting(), self._keep_meeting())
        finally:
            for stream in self._streams.values():
                stream.close()
            await self._http.aclose()

    async def find(self, target: str) -> Remote | httpx.Response:
        """An object's description, or a plain response where it has none."""
        url = httpx.URL(f"{self._settings.controller}/watch{target}")
        hints = {"user": self._settings.user} if self._settings.user and "user" not in url.params else {}
        if position := self._settings.position:
            hints |= {"cellcache-x": str(position[0]), "cellcache-y": str(position[1])}
        # Appended as text: the rest of the query is the origin's, and may be signed as it is spelled.
        query = "&".join(filter(None, [url.query.decode(), str(httpx.QueryParams(hints))]))
        return await locate(self._http, url.copy_with(query=query.encode() or None))

    async def join(self, remote: Remote) -> Stream:
        """The object's stream, once its neighbours have had time to answer."""
        description = remote.description
        tag, name = object_tag(description.key, description.version), title_of(description.key)
        if (title := self._titles.get(name)) is None:
            title = self._titles[name] = _Title(time.monotonic() + self._settings.gather_seconds)
            await self._meet(name, title)
        if (stream := self._streams.get(tag)) is None:
            party = Party(self.id, tag, title.meeting, self.radio, self.tally)
            stream = self._streams[tag] = Stream(
                remote, party, self.shelf, self._settings.silence_seconds, self.tally
            )
        stream.remote, stream.last_played = remote, time.monotonic()
        self._streams.move_to_end(tag)
        stream.party.greet(stream.hello())
        if title.meeting:
            await asyncio.sleep(max(title.gathered - time.monotonic(), _ANSWER_SECONDS))
        return stream

    def _hear(self, packed: bytes, address: Address) -> None:
        stream = self._streams.get(tag_in(packed))
        if stream is None or stream.party.meeting is None:
            return
        try:
            datagram = unpack(packed, stream.party.secret)
            if datagram.sender != self.id:
                stream.hear(datagram, address)
        except BadPacket:
            self.tally.datagrams_refused += 1

    async def _keep_greeting(self) -> None:
        while True:
            await asyncio.sleep(_HELLO_SECONDS)
            forgotten = time.monotonic() - _LINGER_SECONDS
            for tag, stream in list(self._streams.items()):
                if stream.playing:
                    stream.party.greet(stream.hello())
                elif stream.last_played < forgotten or len(self._streams) > _STREAMS:
                    self._streams.pop(tag).close()

    async def _keep_meeting(self) -> None:
        while True:
            await asyncio.sleep(1)
            wanted = {title_of(stream.remote.description.key) for stream in self._streams.values()}
            for name, title in list(self._titles.items()):
                if title.renew > time.monotonic():
                    continue
                if name in wanted:
                    await self._meet(name, title)
                else:
                    del self._titles[name]

    async def _meet(self, name: str, title: _Title) -> None:
        settings = self._settings
        title.renew = time.monotonic() + _RETRY_SECONDS
        interest = Interest(
            device=self.id,
            title=name,
            port=self.radio.port,
            address=settings.advertise,
            position=settings.position,
            range=settings.range,
        )
        try:
            response = await self._http.post(
                settings.controller + DEVICES_ROUTE,
                json=interest.model_dump(mode="json"),
                headers=self._token.headers,
                timeout=_CONTROLLER_SECONDS,
            )
            title.meeting = Meeting.model_validate_json(response.raise_for_status().content)
        except (httpx.HTTPError, ValidationError) as error:
            log.warning("cannot find neighbours: %s", str(error).partition("\n")[0] or type(error).__name__)
            return
        title.renew = time.monotonic() + title.meeting.expires_seconds / 3
        for stream in self._streams.values():
            if title_of(stream.remote.description.key) == name:
                stream.party.meeting = title.meeting
