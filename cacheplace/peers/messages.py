"""What peers send each other, as MessagePack. Any message may be lost, delayed or repeated."""

from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, Struct

PeerMethod = Literal["auction", "glauber"]
# A peer remembers at most this many others, living or dead.
MAX_MEMBERS = 1000
# An id of a peer, or its address, has at most this many characters.
MAX_TEXT_LENGTH = 1000
Text = Annotated[str, Meta(max_length=MAX_TEXT_LENGTH)]
Count = Annotated[int, Meta(ge=0, le=2**62)]


class Member(NamedTuple):
    """What is known of a peer. Of two entries, the greater is the later: death outdates its incarnation."""

    incarnation: Count
    is_dead: bool
    address: Text


class Ping(Struct, tag=True, array_like=True):
    """Asks for a `Pong`. The digest is that of the sender's table of members."""

    digest: Text


class Pong(Struct, tag=True, array_like=True):
    """Answers a `Ping`, with the sender's table if the digests differ."""

    members: Annotated[dict[Text, Member], Meta(max_length=MAX_MEMBERS)]
    wants_table: bool


class Step(Struct, tag=True, array_like=True):
    """One step of the run of a view. With no payload, it asks for that step to be sent again."""

    view: Text
    number: Count
    payload: bytes | None


Body = Ping | Pong | Step


class Message(Struct, array_like=True):
    """`receiver` is empty if the sender knows only the address."""

    format: Literal[1]
    method: PeerMethod
    sender: Text
    address: Text
    receiver: Text
    body: Body


encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(Message).decode
