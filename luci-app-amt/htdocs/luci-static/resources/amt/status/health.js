'use strict';
'require baseclass';
'require amt.address as address';
'require amt.links as links';
'require amt.words as words';

/* Judges a status: what is wrong, where, and what to do about it. */

/** @param {Channel[]} channels */
function totalBitrate(channels) {
	return channels.reduce((sum, channel) => sum + channel.bitrate, 0);
}

/**
 * @param {Channel} channel
 * @returns {Stream}
 */
function streamOf({ source, group, port }) {
	return { sources: source == '*' ? [] : [ source ], group, port };
}

/**
 * An upstream that is down while another can serve, as 6rd's is where the ISP has none.
 * @param {Status} status
 * @param {Upstream} upstream
 */
function isSpare(status, upstream) {
	return upstream.state == 'down'
		&& status.upstreams.some(other => other.state != 'down')
		&& !status.channels.some(channel => channel.upstream == upstream.name);
}

/**
 * A fault that leaves nothing able to play.
 * @param {Status} status
 * @returns {Notice | undefined}
 */
function outage({ upstreams, downstreams }) {
	if (!downstreams.length)
		return { tone: 'bad', title: _('No LAN is chosen.'), text: _('Choose the networks that your players are on.'), link: links.settings('general') };

	if (!upstreams.length)
		return { tone: 'bad', title: _('There is nowhere to get channels from.'), text: _('Choose how to find the relay.'), link: links.settings('general') };

	if (downstreams.every(downstream => downstream.state == 'down'))
		return { tone: 'bad', title: _('No LAN can be served.'), text: downstreams[0].reason, link: links.settings('downstreams') };

	/* The last upstream is the last resort, so its reason is the one that counts. */
	if (upstreams.every(upstream => upstream.state == 'down'))
		return { tone: 'bad', title: _('No upstream works.'), text: upstreams[upstreams.length - 1].reason, link: links.settings('general') };
}

/**
 * @param {Status} status
 * @returns {Notice | undefined}
 */
function channelFault(status) {
	/* A channel that another router delivers does play. */
	const wanted = status.channels.filter(channel => !channel.site_local && channel.reason_code != 'other_forwarder');
	const silent = wanted.filter(channel => channel.state != 'playing');
	const worst = silent.find(channel => channel.state == 'stalled') ?? silent[0];

	if (!worst)
		return;

	const name = worst.name ?? worst.group;
	const native = status.upstreams.some(upstream => upstream.name == worst.upstream && upstream.type == 'native');

	return {
		tone: worst.state == 'stalled' && silent.length == wanted.length ? 'bad' : 'warn',
		title: silent.length == 1
			? _('“%s” is not playing.').format(name)
			: _('%d of %d channels are not playing, among them “%s”.').format(silent.length, wanted.length, name),
		text: worst.reason,
		/* The test goes through a relay, so it says nothing about a native upstream. */
		link: worst.reason_code == 'senders_ignored' ? links.settings('downstreams')
			: worst.state == 'refused' || native ? links.settings('upstreams') : links.probe(address.formatStream('amt', streamOf(worst)))
	};
}

/**
 * @param {Status} status
 * @returns {Notice | undefined}
 */
function downstreamFault(status) {
	const idle = status.downstreams.find(downstream => downstream.state != 'up');
	const title = idle?.state == 'standby' ? _('“%s” is left to another router.') : _('“%s” gets no channels.');

	return idle && { tone: 'warn', title: title.format(idle.name), text: idle.reason, link: links.settings('downstreams') };
}

/**
 * @param {Status} status
 * @returns {Notice}
 */
function allClear(status) {
	const playing = status.channels.filter(channel => channel.state == 'playing');
	const warnings = status.warnings.length;

	const text = playing.length
		? N_(playing.length, '%d channel is playing at %s.', '%d channels are playing at %s in all.').format(playing.length, words.bitrate(totalBitrate(playing)))
		: _('Nothing is playing yet.');

	if (warnings)
		return { tone: 'warn', title: N_(warnings, 'Working, with %d warning below.', 'Working, with %d warnings below.').format(warnings), text };

	return { tone: 'good', title: playing.length ? _('All is well.') : _('Ready.'), text };
}

/**
 * @param {Status} status
 * @param {Warning} warning
 * @returns {Notice}
 */
function advice(status, { code, message, section, device }) {
	const isConfigured = status.channels.some(({ delivery = [] }) =>
		delivery.some(({ downstream, cause }) => downstream == section && cause == 'configured'));

	if (code == 'no_snooping' && isConfigured) {
		return {
			tone: 'warn',
			title: _('Channels flood every port and radio of %s.').format(device),
			text: _('Edit the downstream %s, and set “Send channels” to “Only to the viewers, when all are known”.').format(section),
			link: links.settings('downstreams')
		};
	}

	if (code == 'no_snooping') {
		return {
			tone: 'warn',
			title: _('Channels flood every port and radio of %s.').format(device),
			text: _('Under Devices, configure the bridge. In its advanced options, turn on “Enable IGMP snooping” and turn off “Enable multicast querier”.'),
			link: links.interfaces()
		};
	}

	if (code == 'older_querier' && status.downstreams.some(downstream => downstream.name == section && downstream.bridge_queries)) {
		return {
			tone: 'warn',
			title: _('The bridge of %s keeps players from naming the source of a channel.').format(device),
			text: _('Under Devices, configure the bridge. In its advanced options, turn off “Enable multicast querier”.'),
			link: links.interfaces()
		};
	}

	/* No page can put these right: the form shows neither an unknown option nor another switch. */
	if (code == 'receive_overflow' || code == 'config' || code == 'older_querier')
		return { tone: 'warn', text: message };

	if (code == 'reload_failed')
		return { tone: 'bad', text: message, link: links.settings('general') };

	const upstream = code == 'pool_exhausted' || status.upstreams.some(({ name }) => name == section);

	return { tone: 'warn', text: message, link: links.settings(upstream ? 'upstreams' : section ? 'downstreams' : 'general') };
}

/**
 * @param {string} keyword The state of an upstream or downstream.
 * @param {Channel[]} channels Those that pass through it.
 * @returns {State}
 */
function linkState(keyword, channels) {
	const state = words.state(keyword);

	return state.tone == 'good' && channels.some(channel => channel.state == 'playing')
		? { tone: 'good', label: words.bitrate(totalBitrate(channels)) }
		: state;
}

return baseclass.extend({
	isSpare,
	streamOf,

	/**
	 * The one thing that the user should know first.
	 * @param {Status} status
	 */
	verdict(status) {
		return outage(status) ?? channelFault(status) ?? downstreamFault(status) ?? allClear(status);
	},

	/** @param {Status} status */
	warnings(status) {
		return status.warnings.map(warning => advice(status, warning));
	},

	/**
	 * @param {Status} status
	 * @returns {{ from: Hop[], to: Hop[] }}
	 */
	path(status) {
		const from = status.upstreams.filter(upstream => !isSpare(status, upstream)).map(upstream => {
			const channels = status.channels.filter(channel => channel.upstream == upstream.name && channel.state != 'refused');
			const silent = upstream.state == 'established' && channels.length && !channels.some(channel => channel.state == 'playing');

			return {
				name: upstream.name,
				title: upstream.type == 'amt' ? _('Relay') : _('Native multicast'),
				detail: (upstream.type == 'amt' ? upstream.relay : upstream.device) ?? upstream.name,
				link: silent ? /** @type {State} */ ({ tone: 'warn', label: _('No data') }) : linkState(upstream.state, channels)
			};
		});

		const to = status.downstreams.map(({ name, state, reason, device, relay, http }) => {
			const channels = status.channels.filter(channel => channel.viewers.some(viewer => viewer.downstream == name));
			const link = linkState(state, channels);

			if (relay?.bitrate)
				link.label = words.bitrate(relay.bitrate);

			const gateways = relay && N_(relay.tunnel_count, '%d gateway', '%d gateways').format(relay.tunnel_count);
			const clients = http && _('HTTP at %s, %d of %d clients').format(http.listen[0] ?? device, http.clients, http.max_clients);

			return { name, title: name, detail: reason ?? gateways ?? clients ?? device ?? '', link };
		});

		return { from, to };
	}
});
