"""Changing nftables, through libnftables: 0.3 ms for a small change, where `nft` takes 16."""

import ctypes
import os
import re
from typing import Self

from flowsplit.core.errors import InputError
from flowsplit.linux.system import KernelError

_LONGEST_QUOTE = 160  # characters of a refused line


class Nftables:
    """One netlink socket. A table that it makes with `flags owner` lasts until that is closed,
    which also happens when a command fails."""

    def __init__(self) -> None:
        self._library = _load()
        self._context = self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, commands: str, *, check_only: bool = False) -> None:
        """Carry out `commands` as one transaction."""
        self._library.nft_ctx_set_dry_run(self._context, check_only)
        # Only of a file does the library say in which line the mistake is.
        with os.fdopen(os.memfd_create("nftables"), "w") as script:
            script.write(commands + "\n")
            script.flush()
            name = f"/proc/self/fd/{script.fileno()}".encode()
            failed = self._library.nft_run_cmd_from_filename(self._context, name)
        if failed:
            errors = self._library.nft_ctx_get_error_buffer(self._context).decode(errors="replace")
            # A failure can leave replies unread and the library's cache half filled.
            self.close()
            self._context = self._open()
            raise _refusal(errors, commands)
        self._drop_cache()

    def close(self) -> None:
        self._library.nft_ctx_free(self._context)

    def _drop_cache(self) -> None:
        """The library keeps a copy of the whole ruleset, a megabyte or more, though each change
        outdates it. The next run lets go of it, and an empty one fetches no other."""
        self._library.nft_run_cmd_from_buffer(self._context, b"")

    def _open(self) -> int:
        context: int = self._library.nft_ctx_new(0)
        self._library.nft_ctx_buffer_error(context)
        return context


def _load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libnftables.so.1")
    except OSError:
        raise InputError("libnftables is missing", fix="Install the package nftables.") from None
    context = ctypes.c_void_p
    for name, result, arguments in (
        ("nft_ctx_new", context, [ctypes.c_uint32]),
        ("nft_ctx_free", None, [context]),
        ("nft_ctx_set_dry_run", None, [context, ctypes.c_bool]),
        ("nft_ctx_buffer_error", ctypes.c_int, [context]),
        ("nft_ctx_get_error_buffer", ctypes.c_char_p, [context]),
        ("nft_run_cmd_from_buffer", ctypes.c_int, [context, ctypes.c_char_p]),
        ("nft_run_cmd_from_filename", ctypes.c_int, [context, ctypes.c_char_p]),
    ):
        function = getattr(library, name)
        function.restype = result
        function.argtypes = arguments
    return library


def _refusal(errors: str, commands: str) -> KernelError:
    """The first of the library's `errors`, which start like `FILE:LINE:COLUMNS: Error: `."""
    place, _, rest = errors.partition("Error: ")
    cause = (rest or place).partition("\n")[0]
    if found := re.search(r":(\d+):\d+-\d+: $", place):
        for line in commands.splitlines()[int(found[1]) - 1 :][:1]:
            cause += f", in: {line.strip()[:_LONGEST_QUOTE]}"
    return KernelError(f"nftables refused: {cause}")
