"""Keys from passwords."""

import functools
import hashlib
import hmac


@functools.lru_cache(1024)
def stretch(password: bytes, salt: bytes) -> bytes:
    """32 bytes by scrypt, so that each guess at the password costs 16 MiB and some 50 ms."""
    return hashlib.scrypt(password, salt=salt, n=1 << 14, r=8, p=1, dklen=32)


def derive(key: bytes, purpose: bytes) -> bytes:
    return hmac.digest(key, purpose, "sha256")
