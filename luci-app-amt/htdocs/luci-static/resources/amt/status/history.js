'use strict';
'require baseclass';
'require amt.widgets as widgets';
'require amt.words as words';

/* The bit rate of each channel over the last minutes. The daemon keeps no history, so it starts with the page. */

const SPAN_MS = 3 * 60 * 1000;
const WIDTH = 96;
const HEIGHT = 20;

/** @type {Map<string, { time: number, bitrate: number }[]>} */
let samples = new Map();

/** @param {Channel} channel */
function key({ source, group }) {
	return source + '@' + group;
}

return baseclass.extend({
	key,

	/**
	 * Adds a sample for each of the channels, and forgets all others.
	 * @param {Channel[]} channels
	 * @param {number} time In milliseconds.
	 */
	record(channels, time) {
		samples = new Map(channels.map(channel => {
			const recent = (samples.get(key(channel)) ?? []).filter(sample => time - sample.time <= SPAN_MS);

			return [ key(channel), [ ...recent, { time, bitrate: channel.bitrate } ] ];
		}));
	},

	/**
	 * @param {Channel} channel
	 * @returns {Child}
	 */
	sparkline(channel) {
		const series = samples.get(key(channel)) ?? [];
		const rates = series.map(sample => sample.bitrate);
		const peak = Math.max(0, ...rates);

		if (!peak)
			return '';

		const start = series[0].time;
		const span = series[series.length - 1].time - start;
		const y = (/** @type {number} */ bitrate) => (HEIGHT - 1 - (HEIGHT - 3) * bitrate / peak).toFixed(1);

		const line = span
			? series.map(({ time, bitrate }) => (WIDTH * (time - start) / span).toFixed(1) + ',' + y(bitrate)).join(' ')
			: '0,%s %d,%s'.format(y(peak), WIDTH, y(peak));

		const title = widgets.svg('title', {});

		title.append(_('From %s to %s in the last %d s').format(words.bitrate(Math.min(...rates)), words.bitrate(peak), span / 1000));

		return widgets.svg('svg', { 'class': 'amt-sparkline', 'role': 'img', 'width': WIDTH, 'height': HEIGHT },
			title,
			widgets.svg('polygon', { points: '0,%d %s %d,%d'.format(HEIGHT, line, WIDTH, HEIGHT) }),
			widgets.svg('polyline', { points: line }));
	}
});
