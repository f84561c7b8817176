"""Choose the encoder whose stream is most like the upload's: in its codec, bit rate, speakers and header."""

import io
from contextlib import suppress
from dataclasses import replace

import av
import numpy as np
import soundfile

from pnlcore.hosting import Floats
from service.audio.source.encoder import ENCODERS, KILOBITS, Encoder
from service.audio.track import Track

_OPTIONS = {
    # These keep the waveform, and so the peaks, over 10 dB closer than the defaults do, in a quarter of the time.
    "aac": {"aac_coder": "fast", "aac_pns": "0", "aac_is": "0", "aac_tns": "0"},
    "opus": {"vbr": "constrained"},  # else the rate can come out half as high again
}
_STATE_THEIR_DELAY = ("opus", "vorbis")
_MOST_SKIP = 8192  # more frames than this are not an encoder's lead-in, but sound that an edit hides
_LAYOUTS = {
    3: ("3.0", "3.0(back)"), 4: ("quad(side)", "4.0", "quad"), 5: ("5.0(side)", "5.0"),
    6: ("5.1(side)", "hexagonal", "6.0"), 7: ("6.1", "7.0"), 8: ("7.1(wide)", "7.1", "octagonal"),
}  # fmt: skip
_SERVICES = "ma", "ef", "vi", "hi", "di", "co", "em", "vo"  # FFmpeg's names for Dolby's `bsmod`
_OPUS_FAMILY = 18  # the byte of its header that says what the channels are


def encoder_like(stream: av.AudioStream, track: Track, muxer: str, muxer_options: dict[str, str]) -> Encoder | None:
    """None where there is no encoder for the stream's codec, at its rate and layout, in this container."""
    coded, codec = track.coded, stream.codec_context.codec.canonical_name
    assert coded is not None
    if codec == "mp3" and int.from_bytes(coded.first_packet[:2]) & 0xFFE6 == 0xFFE4:  # a transport stream may not say
        codec = "mp2"
    if not (codec in ENCODERS or codec.startswith("pcm_")) or "Atmos" in (stream.profile or ""):
        return None
    kind, lossy = (
        stream.codec_context.format.name if stream.codec_context.format else "flt",
        codec in ENCODERS and track.lossy_codec,
    )
    # With a fixed rate, the frames that were trimmed from the first and the last packet would make it seem higher.
    frames = coded.packets * size if codec in KILOBITS and (size := stream.codec_context.frame_size) else coded.frames
    bit_rate = 8 * coded.size * track.sample_rate / max(frames, coded.frames, 1) if lossy else 0.0
    options = dict(_OPTIONS.get(codec, {}))
    if codec in ("ac3", "eac3"):
        options |= _dolby_options(coded.first_packet, codec)
    header, layout = stream.codec_context.extradata or b"", stream.codec_context.layout.name
    if codec == "opus" and header[_OPUS_FAMILY:][:1] > b"\1":  # the channels are for no speakers, and none is an LFE
        options["mapping_family"], layout = "255", f"{track.channels} channels"
    encoder = Encoder(
        codec,
        "ogg" if codec == "vorbis" else muxer,
        track.sample_rate,
        {1: "mono", 2: "stereo"}.get(track.channels, layout),
        track.channels,
        None if lossy or kind.startswith(("flt", "dbl")) else 24 if kind.startswith("s32") else 16,
        bit_rate,
        options,
        muxer_options,
        effort=1.5 if (stream.profile or "").startswith("HE-AAC") else 1.0,  # plain AAC needs more for the same sound
    )
    if codec == "aac" and encoder.layout.endswith("channels"):
        encoder = _with_every_channel(encoder, header)
    silence = [np.zeros((4096, track.channels), np.float32)]
    try:
        if codec == "vorbis":
            encoder.encode(silence, io.BytesIO())
            return encoder
        delay = encoder.by_ffmpeg(silence, io.BytesIO())[1]
    except (av.FFmpegError, ValueError, soundfile.LibsndfileError):
        return None
    # With the upload's lead-in, the new packets have the old ones' times, whatever a player makes of lead-ins.
    is_free = codec in _STATE_THEIR_DELAY or not lossy or muxer == "mp3" or coded.skip > _MOST_SKIP
    return replace(encoder, delay=delay, skip=None if is_free else coded.skip)


def _with_every_channel(encoder: Encoder, header: bytes) -> Encoder:
    """AAC must name its speakers, though the decoder could not. Take names under which all channels come back."""
    tones = np.sin(np.arange(1 << 13)[:, None] * (0.1 + 0.05 * np.arange(encoder.channels)), dtype=np.float32) / 4
    whole = []
    for layout in _LAYOUTS.get(encoder.channels, ()):
        with suppress(av.FFmpegError, ValueError):
            replace(encoder, layout=layout, muxer="mp4", muxer_options={}).encode([tones], trial := io.BytesIO())
            with av.open(io.BytesIO(trial.getvalue()), "r") as container:
                own = container.streams.audio[0].codec_context.extradata or b""
                back: Floats = np.concatenate([frame.to_ndarray() for frame in container.decode(audio=0)], axis=1)
            if (back.T[: len(tones)] - tones).std(axis=0).max() < tones.std() / 2:
                whole.append((own[:9] != header[:9], replace(encoder, layout=layout)))
    return min(whole, key=lambda each: each[0], default=(True, encoder))[1]


def _dolby_options(packet: bytes, codec: str) -> dict[str, str]:
    """The level of the dialogue, by which a receiver sets the volume, and the kind of service, such as a commentary."""
    bits = f"{int.from_bytes(packet[:16].ljust(16)):0128b}"
    mode = int(bits[48:51] if codec == "ac3" else bits[36:39], 2)
    at = 45 if codec == "eac3" else 52 + 2 * ((mode & 1 and mode != 1) + (mode >> 2) + (mode == 2))
    service = int(bits[45:48], 2)
    if codec == "eac3":  # it is told after the compression word, unless facts about mixing come between
        flags = at + 6 + 8 * int(bits[at + 5])
        service = int(bits[flags + 2 : flags + 5], 2) if bits[flags : flags + 2] == "01" and mode else 0
    kind = "ka" if service == 7 and mode > 1 else _SERVICES[service]
    return {"dialnorm": str(-(int(bits[at : at + 5], 2) or 31)), "audio_service_type": kind}
