"""A process that keeps one network namespace alive for as long as its standard input is open.

It makes sockets there and passes them out, since an ordinary user's process cannot enter a
namespace just for a moment. It runs as a script, on the standard library alone.
"""

import json
import socket
from pathlib import Path


def main() -> None:
    channel = socket.socket(fileno=0)
    channel.send(b"ok")
    while request := channel.recv(4096):
        verb, *arguments = json.loads(request)
        try:
            if verb == "socket":
                with socket.socket(*arguments) as made:
                    socket.send_fds(channel, [b"ok"], [made.fileno()])
            else:
                Path("/proc/sys/net", arguments[0]).write_text(arguments[1])
                channel.send(b"ok")
        except OSError as error:
            channel.send(str(error).encode())


if __name__ == "__main__":
    main()
