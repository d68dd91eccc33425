"""Makes the TUN device that its argument names, and passes it out over its standard output.

A device belongs to the namespace of the process that makes it, so this runs there, as a script.
"""

import fcntl
import os
import socket
import struct
import sys

_TUNSETIFF = 0x400454CA
_BARE_IP_PACKETS = 0x1001  # IFF_TUN | IFF_NO_PI

if __name__ == "__main__":
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", sys.argv[1].encode(), _BARE_IP_PACKETS))
    socket.send_fds(socket.socket(fileno=1), [b"ok"], [device])
