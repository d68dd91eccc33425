"""libnftables, through ctypes: a move costs 0.3 ms this way and 16 ms through the nft program."""

import ctypes

from flowsplit.core.errors import InputError
from flowsplit.live.kernel.system import KernelError, execute, program

# The library needs 40 bytes of memory for each byte of commands, and does not give them back. So
# longer commands, and all listings, go to the program.
_MOST_IN_PROCESS = 32_000


def _load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libnftables.so.1")
    except OSError:
        raise InputError("libnftables is missing", fix="Install the package nftables.") from None
    context, text = ctypes.c_void_p, ctypes.c_char_p
    for name, result, arguments in (
        ("nft_ctx_new", context, [ctypes.c_uint32]),
        ("nft_ctx_free", None, [context]),
        ("nft_ctx_buffer_error", ctypes.c_int, [context]),
        ("nft_ctx_get_error_buffer", text, [context]),
        ("nft_run_cmd_from_buffer", ctypes.c_int, [context, text]),
    ):
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def listing(*words: str) -> str:
    """What `nft WORDS` prints."""
    return execute(program("nft"), *words)


def _refusal(errors: str) -> KernelError:
    lines = [line.strip()[:160] for line in errors.split("Error: ", 1)[-1].splitlines()[:2]]
    return KernelError(f"nftables refused: {' in: '.join(lines)}")


class Nftables:
    def __init__(self) -> None:
        self._library = _load()
        self._context = self._open()

    def _open(self) -> int:
        context: int = self._library.nft_ctx_new(0)
        self._library.nft_ctx_buffer_error(context)
        return context

    def run(self, commands: str) -> None:
        """Carry out `commands` as one transaction."""
        if len(commands) > _MOST_IN_PROCESS:
            try:
                execute(program("nft"), "-f", "-", text=commands)
            except KernelError as error:
                raise _refusal(error.cause) from None
        elif self._library.nft_run_cmd_from_buffer(self._context, commands.encode()):
            errors = self._library.nft_ctx_get_error_buffer(self._context).decode(errors="replace")
            # A failure can leave replies unread and the library's cache half filled.
            self.close()
            self._context = self._open()
            raise _refusal(errors)

    def close(self) -> None:
        self._library.nft_ctx_free(self._context)
