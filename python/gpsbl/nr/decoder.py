"""From the LLRs of coded bits to a transport block. An LLR is ln P(0)/P(1)."""

from dataclasses import dataclass

import numpy as np

from gpsbl.checks import Array
from gpsbl.nr.crc import CRC24B, crc_passes
from gpsbl.nr.transport import TransportCode

MAX_ITERATIONS = 40
# The decoder takes no LLR for larger, so that two checks can overrule an outlier.
_LARGEST_LLR = 20.0


@dataclass(frozen=True)
class Decoded:
    """What the decoder made of a transport block.

    Attributes:
        bits: The block, or the best guess at it.
        crc_ok: Whether all its CRCs pass.
        llrs: Those of the coded bits, as they were given.
        posterior: Each coded bit's LLR, given all LLRs and the code. If the CRCs pass, their
            signs are the block's coded bits.
        iterations: Summed over the code blocks.
    """

    bits: Array
    crc_ok: bool
    llrs: Array
    posterior: Array
    iterations: int

    @property
    def extrinsic(self) -> Array:
        """The `posterior` without each bit's own LLR."""
        return self.posterior - np.clip(self.llrs, -_LARGEST_LLR, _LARGEST_LLR)


class TransportDecoder:
    """Decodes one transport block after another, in buffers of its own."""

    def __init__(self, code: TransportCode) -> None:
        self._code, ldpc = code, code.ldpc
        blocks, columns, size = code.blocks, ldpc.columns, ldpc.lifting
        self._llrs = np.zeros((blocks, columns, size), np.float32)
        self._messages = np.ones((blocks, len(ldpc.edge_columns), size), np.float32)
        self._beliefs = np.zeros((columns, 2 * size), np.float32)
        self._work = np.zeros((2, np.diff(ldpc.row_starts).max() + 1, size), np.float32)
        self._passed = np.zeros(blocks, bool)
        self._repeats = np.bincount(code.positions).max() > 1

    def __call__(
        self, llrs: Array, iterations: int = MAX_ITERATIONS, *, resume: bool = False
    ) -> Decoded:
        """Decode the LLRs of the coded bits.

        With `resume` they are better LLRs of the last call's block. The checks then keep their
        messages, and a code block that has passed its CRC stays as it is.
        """
        from gpsbl.estimators.kernels.ldpc import CERTAIN, decode

        code, ldpc = self._code, self._code.ldpc
        if not resume:
            self._messages[:], self._passed[:] = 1, False
        channel, words = self._combined(llrs), self._llrs.reshape(code.blocks, -1)
        graph, spent = (ldpc.row_starts, ldpc.edge_columns, ldpc.edge_shifts), 0
        for block in np.flatnonzero(~self._passed):
            word, limited = words[block], channel[block].clip(-_LARGEST_LLR, _LARGEST_LLR)
            np.exp(limited, out=word)
            word[code.message_bits : ldpc.message_columns * ldpc.lifting] = CERTAIN  # Filler bits.
            state = self._llrs[block], self._messages[block]
            done, valid = decode(*state, *graph, iterations, self._beliefs, self._work)
            np.log(word, out=word)
            self._passed[block] = self._passes(block, valid)
            spent += done
        bits = (words[:, : code.message_bits] < 0).view(np.uint8)
        bits = (bits[:, : -CRC24B[0]] if code.blocks > 1 else bits).ravel()
        crc_ok = bool(self._passed.all() and (code.blocks == 1 or crc_passes(bits, code.crc)))
        return Decoded(bits[: code.size], crc_ok, llrs, words.take(code.positions), spent)

    def _combined(self, llrs: Array) -> Array:
        """Undo the rate matching: return the (blocks, columns·Z) LLRs of the codewords."""
        code = self._code
        if self._repeats:
            words = np.bincount(code.positions, llrs, self._llrs.size)
        else:
            words = np.zeros(self._llrs.size, np.float32)
            words[code.positions] = llrs
        return words.reshape(code.blocks, -1)

    def _passes(self, block: int, valid: bool) -> bool:
        """Check a code block's CRC.

        Zeros pass any CRC, and so does one random block in 65536 pass the shortest. So where the
        decisions are no codeword, they must at least be close to that of their own message, and
        are then set to it.
        """
        code, llrs = self._code, self._llrs[block].ravel()
        message = (llrs[: code.message_bits] < 0).view(np.uint8)
        if not crc_passes(message, CRC24B if code.blocks > 1 else code.crc):
            return False
        if not valid:
            signs = 0.5 - code.ldpc.encode(message[None])[0]
            if np.mean(llrs * signs > 0) <= 0.99:
                return False
            llrs[:] = np.copysign(np.abs(llrs) + 1e-6, signs)
        return True
