"""A checksum at the head of a saved file, which stays an ordinary pickle.

The head is a pickle instruction to push some bytes, and another to pop them. They are a label, the
length of the rest of the file, and its SHA-256 digest. Earlier formats had no head.
"""

import hashlib
import pickle

_LABEL = b"nphformula: length and SHA-256 follow "
_START = pickle.PROTO + b"\x04" + pickle.SHORT_BINBYTES + bytes([len(_LABEL) + 8 + 32]) + _LABEL
_HEAD_SIZE = len(_START) + 8 + 32 + 1


def _head(body: bytes) -> bytes:
    return _START + len(body).to_bytes(8, "big") + hashlib.sha256(body).digest() + pickle.POP


def with_checksum(body: bytes) -> bytes:
    return _head(body) + body


def is_damaged(content: bytes) -> bool:
    # The label may itself be damaged, so it is enough that a third of it is in place.
    if 3 * sum(a == b for a, b in zip(content, _START, strict=False)) < len(_START):
        return False
    end = _HEAD_SIZE + int.from_bytes(content[len(_START) : len(_START) + 8], "big")
    # Another pickle may have been written to the same file afterwards.
    is_whole = content[end : end + 1] in (b"", pickle.PROTO)
    return not is_whole or content[:_HEAD_SIZE] != _head(content[_HEAD_SIZE:end])
