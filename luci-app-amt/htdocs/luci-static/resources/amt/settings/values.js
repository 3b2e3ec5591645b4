'use strict';
'require baseclass';
'require amt.address as address';
'require amt.config as config';

/* Checks one value of one option. A test runs the same values through `amtd check`. */

const MAX_TEXT_BYTES = 255;
const MAX_ATTRIBUTE_BYTES = 1024;

/**
 * @param {(bytes: Bytes) => boolean} test
 * @returns {(text: string) => boolean}
 */
function addressWhere(test) {
	return text => {
		const bytes = address.parse(text);

		return bytes != null && test(bytes);
	};
}

/**
 * @param {(prefix: Prefix) => boolean} test
 * @returns {(text: string) => boolean}
 */
function prefixWhere(test) {
	return text => {
		const prefix = address.parsePrefix(text);

		return prefix != null && test(prefix);
	};
}

/**
 * @param {number[]} ipv4 The lengths that an IPv4 prefix may have.
 * @param {number[]} ipv6
 */
function sourcePrefixOf(ipv4, ipv6) {
	return prefixWhere(({ bytes, length }) => (bytes.length == 4 ? ipv4 : ipv6).includes(length) && address.isRoutableSource(bytes));
}

/** @param {Prefix} prefix */
function isMulticast({ bytes, length }) {
	return address.isMulticast(bytes) && length >= 4;
}

/** @param {Prefix} prefix */
function hasRoutableGroups(prefix) {
	const scopeBits = prefix.bytes.length == 4 ? 24 : 16;

	return isMulticast(prefix) && (prefix.length < scopeBits || !address.isLinkLocalGroup(prefix.bytes));
}

/** @param {string} text */
function isHostName(text) {
	const name = text.replace(/\.$/, '');

	/* A last label of digits makes it a mistyped address (RFC 1123 §2.1). */
	return name.length <= 253 && name.split('.').every(label => label.match(/^\w[\w-]{0,62}$/)) && !name.match(/(^|\.)\d+$/);
}

/** @param {string} text */
function byteLength(text) {
	return new TextEncoder().encode(text).length;
}

const isUnicast = addressWhere(address.isUnicast);
const isGroup = prefixWhere(hasRoutableGroups);

/** @param {string} text */
function isNameserver(text) {
	const [ , host, port ] = text.match(/^([\d.]+|\[.*:.*\]):(\d+)$/) ?? [ '', text, '53' ];

	return isUnicast(host) && +port >= 1 && +port <= 65535;
}

/** @param {string} text */
function isRelayKeyword(text) {
	return /^(6rd|dns-sd|anycast|driad|site)$/i.test(text);
}

/** @param {string} text */
function isRelay(text) {
	const [ , host, port ] = text.match(/^([^:]*|\[.*\]):(\d+)$/) ?? [ '', text, null ];

	return (isUnicast(host) || isHostName(host)) && (port == null || (!isRelayKeyword(host) && +port >= 1 && +port <= 65535));
}

/**
 * @param {RegExp} pattern
 * @returns {(text: string, option: Option) => boolean}
 */
function inRange(pattern) {
	return (text, { min = 0, max = 0 }) => pattern.test(text) && +text >= min && +text <= max;
}

/**
 * The test of each kind of value, and what to say when it fails. A %s pair stands for the range.
 * @type {Record<Kind, [ (text: string, option: Option) => boolean, string ]>}
 */
const KINDS = {
	flag: [ text => config.flag(text) != null, _('Use 1 or 0.') ],
	number: [ inRange(/^\+?\d+$/), _('Use a whole number from %s to %s.') ],
	tenths: [ inRange(/^\+?\d+(\.(\d0*)?)?$/), _('Use a number from %s to %s, with one decimal at most.') ],
	choice: [ (text, { choices = {} }) => Object.keys(choices).includes(text.toLowerCase()), _('Use one of the choices.') ],
	text: [ text => byteLength(text) <= MAX_TEXT_BYTES, _('Use a shorter text.') ],
	attribute: [
		text => text.match(/^[\w.:-]+=/) != null && byteLength(text) <= MAX_ATTRIBUTE_BYTES,
		_('Use a name, an equals sign and a value, such as tvg-id=news.')
	],
	device: [
		text => text.match(/^[!-~]{1,15}$/) != null && !text.match(/[\/:%]|^\.\.?$/),
		_('Use the name of one network device, such as br-lan.')
	],
	network: [ text => text.match(/^\w{1,255}$/) != null, _('Use the name of one network, such as lan.') ],
	domain: [ isHostName, _('Use a domain name, such as example.net.') ],
	host: [ text => isUnicast(text) || isHostName(text), _('Use a host name or an address with no port, such as tv.example.net.') ],
	nameserver: [ isNameserver, _('Use an address with or without a port, such as 192.0.2.53 or [2001:db8::53]:5353.') ],
	relay: [ isRelay, _('Use a unicast address or a host name, with or without a port, such as relay.example.net:2268 or [2001:db8::1]:2268.') ],
	unicast: [ isUnicast, _('Use one unicast address, such as 192.0.2.1 or 2001:db8::1.') ],
	unicast_v4: [ addressWhere(bytes => bytes.length == 4 && address.isUnicast(bytes)), _('Use a unicast IPv4 address.') ],
	source: [ addressWhere(address.isRoutableSource), _('Use the routable unicast address of the sender, such as 198.51.100.10.') ],
	prefix: [ prefixWhere(prefix => !isMulticast(prefix)), _('Use a unicast address or prefix, such as 198.51.100.0/24.') ],
	group: [ isGroup, _('Use a multicast address or prefix that is not link-local, such as 232.1.1.1 or ff3e::/32.') ],
	route: [ text => text.toLowerCase() == 'none' || isGroup(text), _('Use a multicast prefix that is not link-local, or “none”.') ],
	site_prefix: [ sourcePrefixOf([ 16 ], [ 64 ]), _('Use a unicast IPv4 /16 or IPv6 /64.') ],
	group_prefix64: [
		prefixWhere(prefix => prefix.length == 96 && hasRoutableGroups(prefix)),
		_('Use an IPv6 multicast /96 that is not link-local.')
	],
	source_prefix64: [ sourcePrefixOf([], [ 32, 40, 48, 56, 64, 96 ]), _('Use a unicast IPv6 /32, /40, /48, /56, /64 or /96.') ],
	pool: [
		prefixWhere(({ bytes, length }) => bytes.length == 4 && length >= 8 && address.isRoutableSource(bytes)),
		_('Use a unicast IPv4 prefix no larger than a /8.')
	]
};

return baseclass.extend({
	byteLength,
	isRelayKeyword,

	/**
	 * @param {Option} option
	 * @param {UciValue} value
	 * @returns {string} What is wrong with it, or '' if nothing.
	 */
	check(option, value) {
		const [ test, remedy ] = KINDS[option.kind];
		const texts = option.list ? config.entries(option, value) : [ config.text(value) ];

		return texts.every(text => !text || test(text, option)) ? '' : remedy.format(option.min, option.max);
	}
});
