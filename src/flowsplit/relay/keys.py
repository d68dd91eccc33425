"""Each end's key and certificate, and TLS 1.3 that trusts only the certificates that it was given.

The standard library cannot make a certificate, so that is left to the `openssl` program.
"""

import base64
import os
import ssl
import subprocess
from collections.abc import Iterable
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.linux.system import program
from flowsplit.relay.frames import PROTOCOLS

_NO_CHECK_TIME = 0x200000  # X509_V_FLAG_NO_CHECK_TIME: a router may boot with any date
_PATIENCE = 60.0  # seconds for openssl


class Identity(NamedTuple):
    """A certificate and its key, each as one line of base64: PEM without its BEGIN and END."""

    certificate: str
    key: str

    def __repr__(self) -> str:
        return "Identity(...)"

    def pem(self) -> str:
        return _framed("PRIVATE KEY", self.key) + _framed("CERTIFICATE", self.certificate)

    @classmethod
    def from_pem(cls, text: str) -> "Identity":
        return cls(_unframed("CERTIFICATE", text), _unframed("PRIVATE KEY", text))


def new_identity() -> Identity:
    # A name of its own, since OpenSSL looks a trusted certificate up by that.
    subject = f"/CN=flowsplit-{os.urandom(8).hex()}"
    command = [
        *(program("openssl"), "req", "-x509", "-newkey", "ed25519", "-noenc", "-days", "36500"),
        *("-config", "/dev/null", "-subj", subject, "-keyout", "-", "-out", "-"),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=_PATIENCE)
    if done.returncode:
        raise InputError(f"openssl could not make a key: {' '.join(done.stderr.split())}")
    return Identity.from_pem(done.stdout)


def tls_context(own: Identity, trusted: Iterable[str], *, server: bool) -> ssl.SSLContext:
    """The TLS settings for one end. Raises InputError if a key or a certificate is damaged.

    The caller must still check that the other end's certificate is one of the `trusted`, since
    OpenSSL also accepts one that was signed by one of them.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags = ssl.VerifyFlags(_NO_CHECK_TIME)
    context.set_alpn_protocols(list(PROTOCOLS))
    if server:
        context.num_tickets = 0  # a resumed session would skip the check of a revoked router
    try:
        for certificate in trusted:
            context.load_verify_locations(cadata=base64.b64decode(certificate))
        with os.fdopen(os.memfd_create("identity"), "w") as file:  # the library takes only a file
            file.write(own.pem())
            file.flush()
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    except (ssl.SSLError, ValueError):
        fix = "Copy them again from `flowsplit relay --init`."
        raise InputError("the key or a certificate is damaged", fix=fix) from None
    return context


def _framed(kind: str, line: str) -> str:
    return f"-----BEGIN {kind}-----\n{line}\n-----END {kind}-----\n"


def _unframed(kind: str, text: str) -> str:
    return "".join(text.partition(f"-----BEGIN {kind}-----")[2].partition("-----")[0].split())
