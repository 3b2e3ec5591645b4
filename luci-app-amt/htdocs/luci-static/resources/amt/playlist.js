'use strict';
'require baseclass';
'require amt.address as address';
'require amt.config as config';
'require amt.settings.values as values';

/* M3U playlists, to and from channel sections. */

/* With names of any length, this many still fit the daemon's file and one ubus message, both 1 MiB. */
const MAX_CHANNELS = 2000;
const MAX_SOURCES = 4;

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
 * The title follows the first comma that is not inside an attribute's quotes.
 * @param {string} line An #EXTINF line.
 */
function titleOf(line) {
	const comma = line.replace(/="[^"]*"/g, quoted => ' '.repeat(quoted.length)).indexOf(',');
	const title = comma < 0 ? '' : oneLine(line.slice(comma + 1));

	return values.shorten(title || oneLine(line.match(/tvg-name="([^"]*)"/)?.[1] ?? '')).trim();
}

/**
 * @param {UciSection} channel
 * @returns {Stream}
 */
function streamOf(channel) {
	return {
		group: address.canonical(config.text(channel.group).replace(/^([\d.]+)\/32$|^(.+)\/128$/, '$1$2')),
		sources: config.list(channel.source).map(address.canonical),
		port: +config.text(channel.port) || undefined
	};
}

/** @param {Stream} stream */
function identity({ group, sources, port }) {
	return [ group, port, ...[ ...sources ].sort() ].join(' ');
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
	 * @param {string} text
	 * @param {UciSection[]} channels Those that exist already.
	 */
	read(text, channels) {
		/** @type {(Stream & { name: string })[]} */
		const entries = [];
		/** @type {{ number: number, line: string, reason: string }[]} */
		const skipped = [];
		const known = new Set(channels.map(streamOf).map(identity));
		let name = '';

		/** @param {Stream} stream */
		const objection = stream => {
			if (known.has(identity(stream)))
				return _('The list has this channel already.');

			if (stream.sources.length > MAX_SOURCES)
				return _('It names more than %d sources.').format(MAX_SOURCES);

			return channels.length + entries.length < MAX_CHANNELS ? '' : _('The list is full at %d channels.').format(MAX_CHANNELS);
		};

		text.split(/\r\n|\r|\n/).map(line => line.trim()).forEach((line, index) => {
			if (line.match(/^#EXTINF/i))
				name = titleOf(line);

			if (!line || line.startsWith('#'))
				return;

			const parsed = address.parseStream(line);
			const reason = 'error' in parsed ? parsed.error : objection(parsed.stream);

			if (reason) {
				skipped.push({ number: index + 1, line, reason });
			}
			else if ('stream' in parsed) {
				entries.push({ name, ...parsed.stream });
				known.add(identity(parsed.stream));
			}

			name = '';
		});

		return { entries, skipped };
	},

	/**
	 * The playlist that `amtd playlist` prints, and how many enabled channels it has to leave out.
	 * @param {UciSection[]} channels
	 */
	write(channels) {
		const enabled = channels.filter(config.isEnabled);

		const entries = enabled.flatMap(channel => {
			const name = oneLine(config.text(channel.name));
			const stream = streamOf(channel);
			const group = address.parse(stream.group);
			const playable = group && stream.port && (stream.sources.length || !address.isSourceSpecific(group));

			return name && playable ? '#EXTINF:-1,%s\n%s\n'.format(name, address.formatStream('udp', stream)) : [];
		});

		return { text: '#EXTM3U\n' + entries.join(''), omitted: enabled.length - entries.length };
	}
});
