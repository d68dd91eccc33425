"""libnftables, through ctypes: a move costs 0.3 ms this way and 16 ms through the nft program."""

import ctypes

from flowsplit.core.errors import InputError
from flowsplit.live.kernel.system import KernelError

_TERSE = 1 << 11  # NFT_CTX_OUTPUT_TERSE: leave out the elements of sets


def _load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libnftables.so.1")
    except OSError:
        raise InputError("libnftables is missing", fix="Install the package nftables.") from None
    context, text = ctypes.c_void_p, ctypes.c_char_p
    for name, result, arguments in (
        ("nft_ctx_new", context, [ctypes.c_uint32]),
        ("nft_ctx_free", None, [context]),
        ("nft_ctx_buffer_output", ctypes.c_int, [context]),
        ("nft_ctx_buffer_error", ctypes.c_int, [context]),
        ("nft_ctx_get_output_buffer", text, [context]),
        ("nft_ctx_get_error_buffer", text, [context]),
        ("nft_ctx_output_set_flags", None, [context, ctypes.c_uint]),
        ("nft_run_cmd_from_buffer", ctypes.c_int, [context, text]),
    ):
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


class Nftables:
    def __init__(self) -> None:
        self._library = _load()
        self._context = self._open()

    def _open(self) -> int:
        context: int = self._library.nft_ctx_new(0)
        self._library.nft_ctx_buffer_output(context)
        self._library.nft_ctx_buffer_error(context)
        return context

    def run(self, commands: str, *, terse: bool = False) -> str:
        """Carry out `commands` as one transaction, and return what they print."""
        library, context = self._library, self._context
        library.nft_ctx_output_set_flags(context, _TERSE if terse else 0)
        failed = library.nft_run_cmd_from_buffer(context, commands.encode())
        output: str = library.nft_ctx_get_output_buffer(context).decode(errors="replace")
        errors = library.nft_ctx_get_error_buffer(context).decode(errors="replace")
        if failed:
            # A failure can leave replies unread and the library's cache half filled.
            self.close()
            self._context = self._open()
            lines = [line.strip()[:160] for line in errors.splitlines()[:2]]
            raise KernelError(f"nftables refused: {' in: '.join(lines).removeprefix('Error: ')}")
        return output

    def close(self) -> None:
        self._library.nft_ctx_free(self._context)
