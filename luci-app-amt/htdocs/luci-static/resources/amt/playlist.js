'use strict';
'require baseclass';
'require amt.address as address';
'require amt.config as config';
'require amt.settings.options as options';
'require amt.settings.values as values';

/* The browser's share of playlists: a file's encoding, which channels to add, and the download. */

/* The pages load all settings in one ubus message, which holds 1 MiB. */
const MAX_CHANNELS = 2000;
const MAX_BYTES = 900 << 10;

/* LuCI sends all changes in one request, and uhttpd takes at most 64 KiB. */
const BYTES_PER_SAVE = 32 << 10;

/* These name the programme guide of the whole playlist. */
const GUIDE_ATTRIBUTES = [ 'x-tvg-url', 'url-tvg' ];

/**
 * @param {Uint8Array} bytes
 * @param {string} encoding
 */
function decodes(bytes, encoding) {
	try {
		new TextDecoder(encoding, { fatal: true }).decode(bytes);

		return true;
	}
	catch {
		return false;
	}
}

/**
 * Tells the older encodings apart by their runs of bytes above ASCII: accents stand alone among
 * Latin letters, Chinese takes two bytes a character, and Cyrillic letters start at 0xC0.
 * @param {Uint8Array} bytes
 */
function guessLegacyEncoding(bytes) {
	const runs = new TextDecoder('windows-1252').decode(bytes).match(/[\u0080-\uffff]+/g) ?? [];

	if (runs.join('').length < 2 * runs.length)
		return 'windows-1252';

	const chinese = runs.every(run => run.length % 2 == 0) && bytes.some(byte => byte > 0xa0 && byte < 0xc0) && decodes(bytes, 'gbk');

	return chinese ? 'gbk' : 'windows-1251';
}

/**
 * Without the characters that end a line or turn the text around. M3U has no escapes.
 * @param {string} text
 */
function oneLine(text) {
	return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, ' ').trim();
}

/**
 * @param {Record<string, UciValue>} channel
 * @returns {Stream}
 */
function streamOf(channel) {
	return {
		group: address.canonical(config.text(channel.group).replace(/^([\d.]+)\/32$|^(.+)\/128$/, '$1$2')),
		sources: [ ...new Set(config.list(channel.source).map(address.canonical)) ],
		port: +config.text(channel.port) || undefined
	};
}

/** @param {Stream} stream */
function identity({ group, sources, port }) {
	return [ group, port, ...[ ...sources ].sort() ].join(' ');
}

/**
 * About what a section takes in a message, with what is sent around it.
 * @param {object} section
 */
function weight(section) {
	return values.byteLength(JSON.stringify(section)) + 100;
}

/**
 * The options that are not at their defaults.
 * @param {ImportedChannel} channel
 * @returns {Record<string, UciValue>}
 */
function optionsOf({ name, group, source, port, protocol, relay, attribute }) {
	return { name, group, source, port: port?.toString(), protocol: protocol == 'udp' ? null : protocol, relay, attribute };
}

/**
 * The valid entries of one of a channel's lists. The daemon ignores the others.
 * @param {UciSection} channel
 * @param {'attribute' | 'relay'} name
 */
function validEntries(channel, name) {
	const option = /** @type {Option} */ (options.sections.channel.find(each => each.name == name));

	return [ ...new Set(config.entries(option, channel[name])) ].filter(entry => !values.check(option, entry));
}

/** @param {string} attribute */
function nameOf(attribute) {
	return attribute.split('=')[0];
}

/** @param {string} attribute */
function formatAttribute(attribute) {
	const name = nameOf(attribute);

	return ' %s="%s"'.format(name, oneLine(attribute.slice(name.length + 1)).replace(/"/g, "'"));
}

/**
 * The sources of the most specific sections that have any, which the router gives to a join without one.
 * @param {Bytes} group
 * @param {{ prefix: Prefix, sources: string[] }[]} mappings
 */
function mappedSources(group, mappings) {
	const holding = mappings.filter(({ prefix }) => address.contains(prefix, group));
	const longest = Math.max(...holding.map(({ prefix }) => prefix.length));

	return [ ...new Set(holding.filter(({ prefix }) => prefix.length == longest).flatMap(({ sources }) => sources)) ];
}

/**
 * @param {UciSection} channel
 * @param {Stream} stream
 */
function formatEntry(channel, stream) {
	const attributes = validEntries(channel, 'attribute').filter(attribute => !GUIDE_ATTRIBUTES.includes(nameOf(attribute)));
	const relays = validEntries(channel, 'relay').filter(relay => !values.isRelayKeyword(relay));

	return [
		'#EXTINF:-1%s,%s'.format(attributes.map(formatAttribute).join(''), oneLine(config.text(channel.name))),
		...relays.map(relay => '#EXTVLCOPT:amt-relay=' + relay.toLowerCase()),
		address.formatStream(config.text(channel.protocol).toLowerCase() == 'rtp' ? 'rtp' : 'udp', stream),
		''
	].join('\n');
}

return baseclass.extend({
	/** @param {Uint8Array} bytes */
	guessEncoding(bytes) {
		const [ first, second ] = bytes;

		if ((first == 0xff && second == 0xfe) || (first && second == 0))
			return 'utf-16le';

		if ((first == 0xfe && second == 0xff) || (first == 0 && second))
			return 'utf-16be';

		return decodes(bytes, 'utf-8') ? 'utf-8' : guessLegacyEncoding(bytes);
	},

	/**
	 * Picks the imported channels that the list lacks and has room for.
	 * @param {ImportedChannel[]} imported
	 * @param {UciSection[]} channels Those that exist already.
	 * @returns {{ batches: Record<string, UciValue>[][], skipped: string[] }} Each batch fits one save.
	 */
	select(imported, channels) {
		/** @type {Record<string, UciValue>[][]} */
		const batches = [];
		const skipped = [];
		const known = new Set(channels.map(streamOf).map(identity));
		let count = channels.length;
		let total = channels.reduce((sum, channel) => sum + weight(channel), 0);
		let room = 0;

		for (const channel of imported.map(optionsOf)) {
			const size = weight(channel);

			if (known.has(identity(streamOf(channel)))) {
				skipped.push(_('The list has “%s” already.').format(channel.name));
			}
			else if (count >= MAX_CHANNELS || total + size > MAX_BYTES || size > BYTES_PER_SAVE) {
				skipped.push(_('The list has no room for “%s”.').format(channel.name));
			}
			else {
				if (size > room) {
					batches.push([]);
					room = BYTES_PER_SAVE;
				}

				batches[batches.length - 1].push(channel);
				count++;
				total += size;
				room -= size;
			}
		}

		return { batches, skipped };
	},

	/**
	 * The playlist that `amtd playlist` prints, and how many enabled channels it has to leave out.
	 * It is made here so that it has the changes that are not yet applied.
	 * @param {UciSection[]} sections All of them.
	 */
	write(sections) {
		const enabled = (/** @type {string} */ type) => sections.filter(section => section['.type'] == type && config.isEnabled(section));
		const channels = enabled('channel');
		const upstreams = enabled('upstream');
		const needsSource = upstreams.length && upstreams.every(upstream => config.typeOf(upstream) != 'native');

		const mappings = channels.flatMap(channel => {
			const prefix = address.parsePrefix(config.text(channel.group));
			const { sources } = streamOf(channel);

			return prefix && sources.length ? { prefix, sources } : [];
		});

		const entries = channels.flatMap(channel => {
			const stream = streamOf(channel);
			const group = address.parse(stream.group);

			if (!config.text(channel.name) || !group || !stream.port)
				return [];

			if (!stream.sources.length)
				stream.sources = mappedSources(group, mappings);

			return needsSource && !stream.sources.length && address.isSourceSpecific(group) ? [] : formatEntry(channel, stream);
		});

		const attributes = channels.flatMap(channel => validEntries(channel, 'attribute'));
		const guides = GUIDE_ATTRIBUTES.flatMap(name => attributes.find(attribute => nameOf(attribute) == name) ?? []);

		return { text: '#EXTM3U%s\n'.format(guides.map(formatAttribute).join('')) + entries.join(''), omitted: channels.length - entries.length };
	}
});
