"""A group's password is the seed of an Ed25519 key. Only the public half leaves the host."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from mcastlib import keys

_CONTEXT = b"exacast cm join 1"


def verifier_of(password: bytes, salt: bytes) -> bytes:
    return _key(password, salt).public_key().public_bytes_raw()


def prove(password: bytes, salt: bytes, nonce: bytes, group: bytes) -> bytes:
    """The nonce is the forwarder's, so a proof is good for one request."""
    return _key(password, salt).sign(_CONTEXT + nonce + group)


def verify(verifier: bytes, proof: bytes, nonce: bytes, group: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(verifier).verify(proof, _CONTEXT + nonce + group)
    except (InvalidSignature, ValueError):
        return False
    return True


def _key(password: bytes, salt: bytes) -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(keys.stretch(password, salt))
