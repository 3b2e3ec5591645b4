'use strict';
'require baseclass';
'require amt.address as address';
'require amt.config as config';
'require amt.settings.options as options';
'require amt.settings.values as values';

/*
 * Checks options against each other. A test runs the same settings through `amtd check`.
 * Each rule yields the option at fault and a remedy.
 */

/** @typedef {Generator<[ string, string ]>} Faults */

const NEEDS_SITE_PREFIX = _('This needs a site prefix; add one in the advanced settings.');

/** @param {UciValue} value */
function prefixes(value) {
	return config.list(value).flatMap(text => address.parsePrefix(text) ?? []);
}

/** @param {UciValue} value */
function addresses(value) {
	return config.list(value).map(address.canonical);
}

/** @param {string} text */
function isIPv6(text) {
	return text.includes(':');
}

/**
 * @param {UciSection} section
 * @param {number} preset
 */
function portOf(section, preset) {
	return +config.text(section.port) || preset;
}

/** @param {UciSection[]} all */
function hasSitePrefix(all) {
	return all.some(section => section['.type'] == 'amt' && config.list(section.site_prefix).length);
}

/**
 * The other enabled sections of its kind.
 * @param {UciSection} section
 * @param {UciSection[]} all
 * @param {string[]} types
 */
function rivals(section, all, ...types) {
	return all.filter(other => other['.type'] == section['.type'] && other['.name'] != section['.name']
		&& config.isEnabled(other) && types.includes(config.typeOf(other)));
}

/**
 * @param {UciSection} section
 * @param {UciSection[]} others Those that must be on another interface.
 * @param {boolean} required
 * @returns {Faults}
 */
function* interfaceFaults(section, others, required) {
	const networkOf = (/** @type {UciSection} */ end) => config.typeOf(end) == 'local' ? '' : config.text(end.network);
	const network = networkOf(section);
	const own = config.interfaceOf(section);

	if (network && config.text(section.device))
		yield [ 'device', _('Set either the network or the device, not both.') ];

	if (required && !own)
		yield [ 'network', _('Choose a network, or name a device.') ];

	if (own && others.some(other => networkOf(other) == network && config.interfaceOf(other) == own))
		yield [ network ? 'network' : 'device', _('Another section uses it already.') ];
}

/**
 * @param {UciSection} section
 * @returns {Faults}
 */
function* mainFaults(section) {
	const distinct = [ ...new Set(prefixes(section.site_prefix).map(prefix => address.format(prefix.bytes))) ];

	if (new Set(distinct.map(isIPv6)).size < distinct.length)
		yield [ 'site_prefix', _('Use one IPv4 and one IPv6 prefix at most.') ];
}

/**
 * @param {UciSection} section
 * @returns {Faults}
 */
function* translationFaults(section) {
	const [ asm ] = prefixes(section.asm_prefix);
	const [ ssm ] = prefixes(section.ssm_prefix);

	if (!config.text(section.asm_prefix) && !config.text(section.ssm_prefix))
		yield [ 'ssm_prefix', _('Translation needs an any-source prefix, a source-specific prefix or both.') ];

	if (asm && address.isSourceSpecific(asm.bytes))
		yield [ 'asm_prefix', _('ff3x::/32 is source-specific; use another range.') ];

	if (asm && ssm && address.format(asm.bytes) == address.format(ssm.bytes))
		yield [ 'ssm_prefix', _('Use another prefix than the any-source one.') ];
}

/**
 * @param {UciSection} section
 * @param {UciSection[]} all
 * @returns {Faults}
 */
function* upstreamFaults(section, all) {
	const native = config.typeOf(section) == 'native';

	yield* interfaceFaults(section, native ? rivals(section, all, 'native') : [], native);

	if (native && config.text(section.translate))
		yield* translationFaults(section);

	if (!native && config.list(section.relay).some(relay => relay.toLowerCase() == 'site') && !hasSitePrefix(all))
		yield [ 'relay', NEEDS_SITE_PREFIX ];
}

/**
 * @param {UciSection} section
 * @param {UciSection[]} all
 * @returns {Faults}
 */
function* relayFaults(section, all) {
	const listen = addresses(section.listen);
	const anycast = addresses(section.anycast);

	const taken = rivals(section, all, 'relay')
		.filter(other => portOf(other, 2268) == portOf(section, 2268))
		.flatMap(other => [ ...addresses(other.listen), ...addresses(other.anycast) ]);

	if (!listen.length)
		yield [ 'listen', _('Add an address of this router.') ];

	for (const option of [ 'listen', 'anycast' ])
		if (addresses(section[option]).some(own => taken.includes(own)))
			yield [ option, _('Another relay has the same address and port.') ];

	if (anycast.some(own => listen.includes(own)))
		yield [ 'anycast', _('An address that the relay listens on answers discovery already.') ];

	if (anycast.some(own => !listen.some(other => isIPv6(other) == isIPv6(own))))
		yield [ 'anycast', _('The relay must also listen on an address of this family.') ];

	if (config.text(section.anycast_device) && !anycast.length)
		yield [ 'anycast_device', _('Add an anycast address for it to hold.') ];

	if (config.flag(section.site) && !hasSitePrefix(all))
		yield [ 'site', NEEDS_SITE_PREFIX ];

	if (+config.text(section.min_mtu) > (+config.text(section.mtu) || 1500))
		yield [ 'min_mtu', _('Use no more than the MTU.') ];
}

/**
 * @param {UciSection} section
 * @param {UciSection[]} all
 * @returns {Faults}
 */
function* downstreamFaults(section, all) {
	const type = config.typeOf(section);
	const routes = config.list(section.route).map(route => route.toLowerCase());

	if (+config.text(section.query_response_interval) >= (+config.text(section.query_interval) || 125))
		yield [ 'query_response_interval', _('Use less than the query interval.') ];

	if (type == 'local' && routes.includes('none') && routes.some(route => route != 'none'))
		yield [ 'route', _('Use either “none” or prefixes.') ];

	if (type == 'relay')
		yield* relayFaults(section, all);
	else if (type == 'http')
		yield* interfaceFaults(section, rivals(section, all, 'http').filter(other => portOf(other, 4022) == portOf(section, 4022)), true);
	else
		yield* interfaceFaults(section, rivals(section, all, 'lan', 'local'), true);
}

/**
 * The names that a channel's `always` may hold.
 * @param {UciSection[]} all
 */
function alwaysChoices(all) {
	const names = config.names(all);

	return all
		.filter(section => section['.type'] == 'downstream')
		.filter(section => config.isEnabled(section) ? [ 'lan', 'local' ].includes(config.typeOf(section)) : !section['.anonymous'])
		.flatMap(section => names.get(section['.name']) ?? []);
}

/**
 * @param {UciSection} section
 * @param {UciSection[]} all
 * @returns {Faults}
 */
function* channelFaults(section, all) {
	const [ group ] = prefixes(section.group);
	const sources = addresses(section.source);
	const always = config.list(section.always);

	if (!group) {
		yield [ 'group', _('Enter the multicast address of the channel.') ];

		return;
	}

	if (sources.some(source => isIPv6(source) != (group.bytes.length == 16)))
		yield [ 'source', _('Use an address of the same family as the group.') ];

	if (!always.length)
		return;

	if (always.some(name => !alwaysChoices(all).includes(name)))
		yield [ 'always', _('Use the name of a downstream for a LAN or for programs on this router.') ];

	/* A downstream that is switched off does not count. */
	if (always.every(name => all.some(other => other['.name'] == name && !config.isEnabled(other))))
		return;

	const native = all.some(other => other['.type'] == 'upstream' && config.isEnabled(other) && config.typeOf(other) == 'native');

	if (group.length < 8 * group.bytes.length)
		yield [ 'always', _('This needs one group, not a prefix.') ];
	else if (!sources.length && !native && address.isSourceSpecific(group.bytes))
		yield [ 'always', _('The group is source-specific, so this needs a source.') ];
}

/** @type {Record<string, (section: UciSection, all: UciSection[]) => Faults>} */
const RULES = { amt: mainFaults, upstream: upstreamFaults, downstream: downstreamFaults, channel: channelFaults };

return baseclass.extend({
	alwaysChoices,

	/**
	 * @param {UciSection} section
	 * @param {UciSection[]} all
	 * @returns {{ option: Option, remedy: string }[]} The faults of single values first.
	 */
	check(section, all) {
		const kind = section['.type'];

		/* A disabled section may be unfinished. */
		if (!RULES[kind] || (kind != 'amt' && !config.isEnabled(section)))
			return [];

		const applicable = options.sections[kind].filter(option => options.appliesTo(option, config.typeOf(section)));

		return [
			...applicable.map(option => ({ option, remedy: values.check(option, section[option.name]) })).filter(fault => fault.remedy),
			...[ ...RULES[kind](section, all) ].flatMap(([ name, remedy ]) =>
				applicable.filter(option => option.name == name).map(option => ({ option, remedy })))
		];
	}
});
