"""What a file says about its audio, and an output should say again. Text is kept as the bytes that it came in."""

import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from service.audio.headers import chunks
from service.audio.window import Window

SPEAKERS = (
    "FL", "FR", "FC", "LFE", "BL", "BR", "FLC", "FRC", "BC", "SL", "SR", "TC", "TFL", "TFC", "TFR", "TBL", "TBC", "TBR",
)  # fmt: skip
"""FFmpeg's names for the bits of a WAV file's channel mask."""

INFO_NAMES = {
    "title": b"INAM", "artist": b"IART", "album": b"IPRD", "comment": b"ICMT", "date": b"ICRD", "genre": b"IGNR",
    "copyright": b"ICOP", "track": b"IPRT", "engineer": b"IENG", "subject": b"ISBJ", "keywords": b"IKEY",
}  # fmt: skip
"""The tags that are carried over, with their names in a WAV file."""

# By channel count, speakers that a down-mix keeps. With no mask, players guess 2.1 or 5.1 and drop a channel as LFE.
_FULL_RANGE = {3: 0x7, 4: 0x33, 5: 0x37, 6: 0x707, 7: 0x637, 8: 0x737, 9: 0x6F7, 10: 0x7F7, 11: 0x56F7, 12: 0x57F7}
_BEXT_TEXT = {
    "bwf_description": slice(0, 256), "originator": slice(256, 288), "originator_reference": slice(288, 320),
    "origination_date": slice(320, 330), "origination_time": slice(330, 338),
}  # fmt: skip
_BEXT_TIME, _BEXT_VERSION, _BEXT_LOUDNESS, _BEXT_BYTES = slice(338, 346), slice(346, 348), slice(412, 422), 602
_BEXT_UMID = slice(348, 412)
_OF_THE_ORIGINAL = (
    b"LOUDNESS", b"FILE_UID", b"BWF_UMID", b"BWF_ORIGINATOR_REFERENCE", b"BWF_LOUDNESS_VALUE", b"BWF_LOUDNESS_RANGE",
    b"BWF_MAX_TRUE_PEAK_LEVEL", b"BWF_MAX_MOMENTARY_LOUDNESS", b"BWF_MAX_SHORT_TERM_LOUDNESS",
)  # fmt: skip
_BIT_DEPTH = re.compile(rb"<AUDIO_BIT_DEPTH>[^<]*<")
_MEASURED_TAG = re.compile(rb"replaygain_|r128_|itunnorm=|accuraterip", re.IGNORECASE)
_CONTAINER_TAG = re.compile(
    r"(encoder|major_brand|minor_version|compatible_brands|handler_name|vendor_id|duration|itunsmpb|umid|bps)$"
    r"|_statistics_|number_of_|id3v2_priv"
)
_COMMENT_NAMES = {"track": "TRACKNUMBER", "disc": "DISCNUMBER", "album_artist": "ALBUMARTIST", "comment": "DESCRIPTION"}
_MAX_CHUNK_BYTES = 2 << 20  # far above any recorder's, and a few of them fit in one block of a FLAC file
_MAX_TAG_BYTES = 1 << 16
_TRACK_LIST = re.compile(rb"<TRACK_LIST>(?:(?!<TRACK_LIST>).)*</TRACK_LIST>", re.DOTALL)
_INTERLEAVE = re.compile(rb"<INTERLEAVE_INDEX>\s*(\d{1,3})\s*</INTERLEAVE_INDEX>")


@dataclass(frozen=True)
class Labels:
    mask: int = 0
    """The speakers that the channels are for. 0 where the file names none."""
    tags: Mapping[str, bytes] = field(default_factory=dict)
    bext: bytes = b""
    """The chunk of a Broadcast WAV file, which holds its time reference."""
    ixml: bytes = b""
    markers: tuple[tuple[bytes, bytes], ...] = ()
    """The names and bodies of a WAV file's chunks for cue points. The output has the same frames, so they hold."""
    comments: tuple[bytes, ...] = ()
    """All tags, known or not, as FLAC holds them. Empty where `tags` has them all."""
    flac_blocks: tuple[tuple[int, bytes], ...] = ()
    """The kinds and bodies of FLAC's other blocks, such as a cover."""

    def of_channels(self, channels: Sequence[int]) -> "Labels":
        """For some of the channels. A mask can only list speakers in its own order."""
        bits = [1 << bit for bit in range(len(SPEAKERS)) if self.mask >> bit & 1]
        named = len(channels) > 2 and max(channels) < len(bits) and list(channels) == sorted(channels)
        mask = sum(bits[c] for c in channels) if named else full_range_mask(len(channels))
        return replace(self, mask=mask, ixml=_TRACK_LIST.sub(lambda found: _tracks(found[0], channels), self.ixml))

    def of_others(self, count: int) -> "Labels":
        """For channels that are not the file's own, such as separated sources."""
        return replace(self, mask=full_range_mask(count), ixml=_TRACK_LIST.sub(b"", self.ixml))

    def unmeasured(self) -> "Labels":
        """For other samples than the file's: without the tags that state their loudness, peak or checksum."""
        return replace(self, comments=tuple(text for text in self.comments if not _MEASURED_TAG.match(text)))

    def as_comments(self, bits: int) -> list[bytes]:
        """FLAC's tags, each as name=value. `from_tags` reads them back."""
        own = {"ixml": self.ixml_at(bits)}
        if self.bext:
            own |= {name: self.bext[place] for name, place in _BEXT_TEXT.items()}
            own["time_reference"] = b"%d" % int.from_bytes(self.bext[_BEXT_TIME], "little")
            own["coding_history"] = self.bext[_BEXT_BYTES:]
        replaced = {name.encode() for name in (*own, "waveformatextensible_channel_mask")}
        kept = [text for text in self.comments if text.partition(b"=")[0].lower() not in replaced]
        return kept + _as_comments(own if self.comments else {**self.tags, **own})

    def ixml_at(self, bits: int) -> bytes:
        return _BIT_DEPTH.sub(b"<AUDIO_BIT_DEPTH>%d<" % bits, self.ixml)


def renewed_bext(bext: bytes) -> bytes:
    """For a new file, which has neither the unique ids nor the loudness of the original."""
    body = bytearray(bext.ljust(_BEXT_BYTES, b"\0"))
    for place in (_BEXT_TEXT["originator_reference"], _BEXT_UMID):
        body[place] = bytes(place.stop - place.start)
    if int.from_bytes(body[_BEXT_VERSION], "little") >= 2:
        body[_BEXT_LOUDNESS] = 5 * b"\xff\x7f"  # "not measured"
    return bytes(body) if bext else b""


def renewed_ixml(ixml: bytes) -> bytes:
    """As `renewed_bext`. The id of the take, which all its files share, stays."""
    for name in _OF_THE_ORIGINAL:
        before, found, rest = ixml.partition(b"<%s>" % name)
        _, closed, after = rest.partition(b"</%s>" % name)
        ixml = before + after if found and closed else ixml
    return ixml


def full_range_mask(channels: int) -> int:
    return _FULL_RANGE.get(channels, 0)


def from_tags(tags: Mapping[str, str], speakers: Sequence[str]) -> Labels:
    """From what FFmpeg read."""
    given = {name.lower(): value.encode(errors="surrogateescape") for name, value in tags.items()}
    bits = [SPEAKERS.index(name) for name in speakers if name in SPEAKERS]
    mask = sum(1 << bit for bit in bits) if len(bits) == len(speakers) and bits == sorted(set(bits)) else 0
    bext = bytearray()
    if re.fullmatch(rb"\d{1,19}", given.get("time_reference", b"")):
        bext = bytearray(_BEXT_BYTES) + given.get("coding_history", b"")[:_MAX_TAG_BYTES]
        for name, place in _BEXT_TEXT.items():
            bext[place] = given.get(name, b"")[: place.stop - place.start].ljust(place.stop - place.start, b"\0")
        bext[_BEXT_TIME] = int(given["time_reference"]).to_bytes(8, "little")
    kept = {name: given[name][:_MAX_TAG_BYTES] for name in INFO_NAMES if given.get(name)}
    ixml = given.get("ixml", b"")
    ixml = renewed_ixml(ixml) if len(ixml) <= _MAX_CHUNK_BYTES else b""
    others = {name: value for name, value in given.items() if not _CONTAINER_TAG.match(name) and value != b"und"}
    return Labels(mask, kept, renewed_bext(bytes(bext)), ixml, comments=tuple(_as_comments(others)))


def from_wav(file: Window, beside: Labels = Labels()) -> Labels:
    """From the chunks of WAV, RF64 or W64. What they do not hold is taken from `beside`."""
    bodies: dict[bytes, bytes] = {}
    for name, start, size in chunks(file):
        if name in (b"fmt ", b"bext", b"iXML", b"cue ", b"LIST") and size <= min(_MAX_CHUNK_BYTES, file.size - start):
            key = file.at(start, 4) if name == b"LIST" else name
            if key in (b"INFO", b"adtl", name) and key not in bodies:
                bodies[key] = file.at(start, size)
    fmt, bext = bodies.get(b"fmt ", b""), bodies.get(b"bext", b"")
    mask = int.from_bytes(fmt[20:24], "little") % (1 << len(SPEAKERS)) if fmt[:2] == b"\xfe\xff" else 0
    markers = tuple((name, bodies[key]) for name, key in ((b"cue ", b"cue "), (b"LIST", b"adtl")) if key in bodies)
    return Labels(
        mask if mask.bit_count() == int.from_bytes(fmt[2:4], "little") else 0,
        {**beside.tags, **_info(bodies.get(b"INFO", b""))},
        renewed_bext(bext),
        renewed_ixml(bodies.get(b"iXML", b"")),
        markers,
        flac_blocks=beside.flac_blocks,
    )


def _as_comments(tags: Mapping[str, bytes]) -> list[bytes]:
    texts = {_COMMENT_NAMES.get(name, name): _text(value) for name, value in tags.items()}
    return [f"{name}={text}".encode() for name, text in texts.items() if text and re.fullmatch(r"[ -<>-}]+", name)]


def _info(body: bytes) -> dict[str, bytes]:
    names, tags, position = {code: name for name, code in INFO_NAMES.items()} | {b"ITRK": "track"}, {}, 4
    while position + 8 <= len(body):
        code, size = struct.unpack_from("<4sI", body, position)
        if code in names and (text := body[position + 8 :][: min(size, _MAX_TAG_BYTES)].partition(b"\0")[0]):
            tags[names[code]] = text
        position += 8 + size
        position += size % 2 and body[position : position + 1] == b"\0"  # some writers leave the padding out
    return tags


def _tracks(track_list: bytes, channels: Sequence[int]) -> bytes:
    """An iXML track list of only these channels. It counts them from 1."""
    entries = {}
    for entry in track_list.split(b"<TRACK>")[1:]:
        if index := _INTERLEAVE.search(entry):
            entries[int(index[1]) - 1] = entry.partition(b"</TRACK>")[0]
    kept = [
        b"<TRACK>%s</TRACK>" % _INTERLEAVE.sub(b"<INTERLEAVE_INDEX>%d</INTERLEAVE_INDEX>" % place, entries[c])
        for place, c in enumerate(channels, 1)
        if c in entries
    ]
    return b"<TRACK_LIST><TRACK_COUNT>%d</TRACK_COUNT>%s</TRACK_LIST>" % (len(kept), b"".join(kept))


def _text(raw: bytes) -> str:
    """A WAV file does not name its encoding. What is not UTF-8 is most often Windows' Western code page."""
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
