"""The Debian package: built, installed, upgraded and removed in a throwaway root."""

import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# In namespaces of its own, on an overlay of this machine whose changes go to memory.
THROWAWAY = """
mount -t tmpfs tmpfs "$1/overlay" && cd "$1/overlay" && mkdir upper work root
mount -t overlay overlay -o lowerdir=/,upperdir=upper,workdir=work root
mount -t proc proc root/proc && mount --rbind /dev root/dev && mount -t tmpfs tmpfs root/run
cp "$1"/*.deb "$1/steps" root/run/
chroot root sh -ex /run/steps
"""

STEPS = """
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
cd /
ip link set lo up
for n in 1 2; do
  ip link add name wan$n up type veth peer name line$n && ip link set line$n up
  ip address add 192.0.2.$((n * 4 + 1))/30 dev wan$n
  ip route add default via 192.0.2.$((n * 4 + 2)) metric $n
done
echo 1 > /proc/sys/net/ipv4/ip_forward
echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter

dpkg -i /run/flowsplit_*.deb
systemd-analyze verify flowsplit.service flowsplit-guard.service 2>&1 | tee /run/verified
test ! -s /run/verified
grep -q ManageForeignRoutes=no /usr/lib/systemd/networkd.conf.d/flowsplit.conf
flowsplit init
sed -i 's/^interface = .*/&\\nprobe = []\\nquota = "1GB"/' /etc/flowsplit/router.toml

# As systemd would: the unit's command, as its user, with its capabilities and folders alone.
setting() { sed -n "s/^$1=//p" /lib/systemd/system/flowsplit.service; }
caps=$(setting AmbientCapabilities | sed 's/CAP_/+/g; s/ /,/g' | tr A-Z a-z)
user=$(setting User)
install -d -o $user /run/$(setting RuntimeDirectory) /var/lib/$(setting StateDirectory)
start() {
  setpriv --reuid=$user --regid=$user --clear-groups --no-new-privs --bounding-set=-all,$caps \\
    --inh-caps=-all,$caps --ambient-caps=$caps $(setting ExecStart) 2> /run/log &
  daemon=$!
  for _ in $(seq 100); do
    flowsplit status --json | grep -q '"running": true' && break
    sleep 0.2
  done
}
start
flowsplit drain wan2 | grep "wan2 is drained"

dpkg-deb -R /run/flowsplit_*.deb /run/newer
sed -i 's/^Version: .*/&1/' /run/newer/DEBIAN/control
dpkg-deb -Znone -b /run/newer /run/newer.deb && dpkg -i /run/newer.deb
kill $daemon && wait $daemon
start
grep "^adopted" /run/log
kill $daemon && wait $daemon
test -s /var/lib/flowsplit/default.usage.json

dpkg --purge flowsplit
test -z "$(nft list ruleset)$(ip rule | grep 'proto 177')"
test ! -e /usr/lib/flowsplit -a ! -e /usr/bin/flowsplit -a ! -e /var/lib/flowsplit
test -s /etc/flowsplit/router.toml
"""


@pytest.mark.skipif(not os.environ.get("CI"), reason="it downloads packages and needs root")
def test_install_upgrade_and_remove(tool, tmp_path):
    tool("systemd-analyze")
    subprocess.run([ROOT / "router" / "build-deb", tmp_path], check=True)
    (tmp_path / "overlay").mkdir()
    (tmp_path / "steps").write_text(STEPS)
    apart = [tool("unshare"), "--mount", "--net", "--pid", "--fork", "--kill-child"]
    command = [*apart, "sh", "-ec", THROWAWAY, "sh", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
