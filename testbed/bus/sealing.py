"""Datagrams that only the other end can read, that nobody else can make, and that count once.

This is the construction of IPsec's ESP (RFC 7634) and of WireGuard: ChaCha20-Poly1305, a key for each
direction, a counter in the nonce, and a sliding window over the counters. A datagram is its nonce, which is
the session's four bytes and the counter's eight, and then the ciphertext with its tag.
"""

import secrets

from testbed.bus.wire import Keys

SESSION_BYTES, NONCE_BYTES, TAG_BYTES = 4, 12, 16
OVERHEAD = NONCE_BYTES + TAG_BYTES
WINDOW = 1024  # datagrams by which one may be overtaken; a car gets that many in about ten seconds

_WHOLE_WINDOW = (1 << WINDOW) - 1


def fresh_keys() -> Keys:
    """Keys that have never been used. They are kept in memory only."""
    return Keys(secrets.token_bytes(SESSION_BYTES), secrets.token_bytes(32), secrets.token_bytes(32))


class Window:
    """The counters that have been seen."""

    def __init__(self) -> None:
        self.newest = -1
        self._seen = 0  # bit n stands for `newest` - n

    def admits(self, counter: int) -> bool:
        """Take a counter, unless it was seen before or is too old to tell."""
        behind = self.newest - counter
        if behind < 0:
            self.newest, self._seen = counter, (self._seen << min(-behind, WINDOW) | 1) & _WHOLE_WINDOW
        elif behind >= WINDOW or self._seen >> behind & 1:
            return False
        else:
            self._seen |= 1 << behind
        return True


class Seal:
    """One end's use of `keys`. Never make a second for the same end: it would use the nonces again."""

    def __init__(self, keys: Keys, at_broker: bool) -> None:
        # Not imported before it is needed, so that `testbed estop` has sent its first stop by then.
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

        sending, receiving = (keys.down, keys.up) if at_broker else (keys.up, keys.down)
        self._encrypt, self._decrypt = ChaCha20Poly1305(sending).encrypt, ChaCha20Poly1305(receiving).decrypt
        self._session, self._forged, self._sent = keys.session, InvalidTag, 0
        self.window = Window()

    def close(self, content: bytes) -> bytes:
        """The next datagram."""
        self._sent += 1
        nonce = self._session + self._sent.to_bytes(NONCE_BYTES - SESSION_BYTES, "big")
        return nonce + self._encrypt(nonce, content, None)

    def open(self, datagram: bytes) -> bytes | None:
        """Its content, or None if it is not the other end's or is a replay."""
        if len(datagram) < OVERHEAD:
            return None
        try:
            content = self._decrypt(datagram[:NONCE_BYTES], datagram[NONCE_BYTES:], None)
        except self._forged:
            return None
        counter = int.from_bytes(datagram[SESSION_BYTES:NONCE_BYTES], "big")
        return content if self.window.admits(counter) else None
