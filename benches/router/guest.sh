#!/bin/sh
# The router's side: eth0 leads to the sender and eth1 to the viewer. It runs each line that
# arrives on the second serial port, and the functions are there for those lines to call.

load_firewall() {
	nft -f - <<-END
		flush ruleset
		table inet firewall {
			chain input {
				type filter hook input priority filter; policy drop;
				iif lo accept
				ct state established,related accept
				iifname "br-lan" accept
				meta l4proto igmp accept
			}
			chain forward {
				type filter hook forward priority filter; policy drop;
				ct state established,related accept
				iifname "br-lan" accept
				ip daddr 224.0.0.0/4 accept
			}
			chain srcnat {
				type nat hook postrouting priority srcnat;
				oifname "eth0" masquerade
			}
		}
	END
}

start_wire() {
	ifconfig eth0 allmulti
	nft -f - <<-END
		table netdev wire {
			chain ingress {
				type filter hook ingress device eth0 priority filter;
				fwd to eth1
			}
		}
	END
}

stop_wire() {
	nft delete table netdev wire
	ifconfig eth0 -allmulti
}

start_igmpproxy() {
	cat >/tmp/igmpproxy.conf <<-END
		phyint eth0 upstream altnet 198.51.100.0/24
		phyint br-lan downstream
	END
	igmpproxy -n /tmp/igmpproxy.conf &
	until grep -q br-lan /proc/net/ip_mr_vif; do sleep 0.1; done
}

# start_amtd LINE...: with those lines as its settings.
start_amtd() {
	printf '%s\n' "$@" >/etc/config/amt
	amtd run 2>/dev/console &
	until amtd status >/dev/null 2>&1; do sleep 0.1; done
}

stop_daemon() {
	kill $!
	wait
}

ticks() {
	awk '/ timer$/ { sum += $2 } END { print sum }' /proc/interrupts
}

mkdir /etc/config
echo 1 >/proc/sys/net/core/bpf_jit_enable
echo 1 >/proc/sys/net/ipv4/ip_forward
ip link add br-lan type bridge
echo 0 >/sys/class/net/br-lan/bridge/multicast_snooping
ip link set eth1 master br-lan
ip address add 192.0.2.2/24 dev eth0
ip address add 203.0.113.1/24 dev br-lan
for device in eth0 eth1 br-lan; do
	ip link set "$device" up
done
ip route add default via 192.0.2.1
until grep -q up /sys/class/net/br-lan/operstate; do sleep 0.1; done

exec 3<>/dev/ttyS1
stty raw -echo <&3
echo "The router is ready."
while read -r line <&3; do
	status=0
	eval "$line" >&3 2>&3 || status=$?
	echo "status $status" >&3
done
