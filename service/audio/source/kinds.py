"""What to call a file. Its content decides, as an upload has no name."""

from service.audio.window import Window

_BY_MAGIC = {
    b"RIFF": "wav", b"RIFX": "wav", b"RF64": "wav", b"BW64": "wav", b"riff": "w64", b"FORM": "aiff", b"caff": "caf",
    b".snd": "au", b"NIST": "sph", b"fLaC": "flac",
}  # fmt: skip
_BY_BRAND = {b"qt  ": "mov", b"M4B ": "m4b", b"M4V ": "m4v"}
_MEDIA_TYPES = {
    "wav": "audio/wav", "w64": "audio/x-w64", "aiff": "audio/aiff", "caf": "audio/x-caf", "au": "audio/basic",
    "sph": "audio/x-nist", "flac": "audio/flac", "mp3": "audio/mpeg", "mp2": "audio/mpeg", "aac": "audio/aac",
    "ac3": "audio/ac3", "eac3": "audio/eac3", "ogg": "audio/ogg", "opus": "audio/ogg", "ogv": "video/ogg",
    "m4a": "audio/mp4", "m4b": "audio/mp4", "mp4": "video/mp4", "m4v": "video/mp4", "mov": "video/quicktime",
    "mka": "audio/x-matroska", "mkv": "video/x-matroska", "webm": "video/webm", "avi": "video/x-msvideo",
    "mxf": "application/mxf", "ts": "video/mp2t", "m2ts": "video/mp2t",
}  # fmt: skip


def extension_of(file: Window, container: str = "", codec: str = "", has_picture: bool = False) -> str:
    """`container` and `codec` are FFmpeg's names, where it read the file."""
    head = file.at(0, 64)
    if container.startswith("mov"):
        brand = head[8:12] if head[4:8] == b"ftyp" else b"qt  "
        return _BY_BRAND.get(brand, "mp4" if has_picture else "m4a")
    if container.startswith("matroska"):
        return "webm" if b"webm" in head else "mkv" if has_picture else "mka"
    if container == "ogg":
        return "ogv" if has_picture else "opus" if codec == "opus" else "ogg"
    if container == "mpegts":
        return "m2ts" if head[4:5] == file.at(196, 1) == b"G" else "ts"
    if container == "mp3":
        return codec
    return container if container == "avi" else _BY_MAGIC.get(head[:4], container)


def media_type_of(extension: str, has_picture: bool) -> str:
    return "audio/webm" if extension == "webm" and not has_picture else _MEDIA_TYPES[extension]
