"""The keyed hashes that stand for users wherever the controller keeps anything."""

from hashlib import blake2b


class Pseudonyms:
    def __init__(self, secret: str, salt: str) -> None:
        key = blake2b(secret.encode(), salt=bytes.fromhex(salt)).digest()
        self._keyed = blake2b(key=key, digest_size=16)

    def of(self, user: str) -> str:
        hasher = self._keyed.copy()
        hasher.update(user.encode(errors="replace"))
        return hasher.hexdigest()
