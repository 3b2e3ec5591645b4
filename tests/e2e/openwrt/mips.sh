#!/bin/sh
# The guest's side of mips.rs: eth0 leads to the relay and eth1 to the viewer.

ip link add br-lan type bridge
ip link set eth1 master br-lan
ip address add 192.0.2.3/24 dev eth0
ip address add 203.0.113.2/24 dev br-lan
for device in eth0 eth1 br-lan; do
	ip link set "$device" up
done

# Without fast leave, a channel ends only if the daemon's timers fire.
mkdir /etc/config
cat >/etc/config/amt <<END
config upstream 'isp'
	list relay '192.0.2.1'
config downstream 'lan'
	option device 'br-lan'
	option fast_leave '0'
config downstream 'web'
	option type 'http'
	option device 'br-lan'
END

# wait_for COUNT PATTERN: until the status has that many of them.
wait_for() {
	until amtd status --json >/tmp/status && [ "$(grep -Eo "$2" /tmp/status | wc -l)" = "$1" ]; do
		sleep 1
	done
}

amtd run &
daemon=$!
wait_for 2 '"state": ?"up"'
echo "amtd is running"

wait_for 2 '"state": ?"playing"'
amtd status
grep VmRSS "/proc/$daemon/status"
echo "both channels play"

wait_for 0 '"group"'
kill "$daemon"
wait "$daemon"
