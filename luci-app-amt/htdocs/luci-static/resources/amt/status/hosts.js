'use strict';
'require baseclass';
'require amt.address as address';

/* Host names for the addresses of viewers. */

/** @type {Map<string, string>} */
const names = new Map();

/**
 * MLD reports come from a link-local address, which DHCP never sees. Many hosts derive it from
 * their MAC address (RFC 4291 appendix A).
 * @param {string} mac
 */
function linkLocalOf(mac) {
	const [ a, b, c, d, e, f ] = mac.split(':').map(byte => parseInt(byte, 16));

	return address.format([ 0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f ]);
}

return baseclass.extend({
	/** @param {HostHints} hints */
	learn(hints) {
		names.clear();

		for (const [ mac, { name, ipaddrs = [], ip6addrs = [] } ] of Object.entries(hints))
			if (name)
				for (const known of [ ...ipaddrs, ...ip6addrs, linkLocalOf(mac) ])
					names.set(address.canonical(known), name);
	},

	/** @param {Viewer} viewer */
	name(viewer) {
		return viewer.address ? names.get(viewer.address) ?? viewer.address : _('Always on in %s').format(viewer.downstream);
	}
});
