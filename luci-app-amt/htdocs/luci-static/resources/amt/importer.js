'use strict';
'require baseclass';
'require dom';
'require uci';
'require ui';
'require amt.config as config';
'require amt.daemon as daemon';
'require amt.playlist as playlist';
'require amt.widgets as widgets';

/* The dialog that imports a playlist. The browser decodes the file, and `amtd import` reads it. */

const MAX_FILE_BYTES = 8 << 20;
const SKIPPED_SHOWN = 200;

const TYPING_PAUSE_MS = 300;

const ENCODINGS = {
	'utf-8': 'UTF-8',
	'utf-16le': 'UTF-16LE',
	'utf-16be': 'UTF-16BE',
	'windows-1252': _('Western European'),
	'windows-1250': _('Central European'),
	'windows-1251': _('Cyrillic'),
	'windows-1253': _('Greek'),
	'windows-1254': _('Turkish'),
	'windows-1255': _('Hebrew'),
	'windows-1256': _('Arabic'),
	'gbk': _('Simplified Chinese'),
	'big5': _('Traditional Chinese'),
	'shift_jis': _('Japanese'),
	'euc-kr': _('Korean')
};

/** @typedef {ReturnType<typeof playlist.select>} Found */

/**
 * @param {string} text
 * @returns {Promise<Found>}
 */
async function read(text) {
	const { settings, left_out: leftOut } = await daemon.readPlaylist(text);

	if (settings.upstreams.length || settings.downstreams.length)
		throw new Error(_('These are the settings of another proxy. Import them with the command “amtd import”.'));

	const { batches, skipped } = playlist.select(settings.channels, config.sections('channel'));

	return { batches, skipped: [ ...skipped, ...leftOut.map(({ line, reason }) => line ? _('Line %d: %s').format(line, reason) : reason) ] };
}

/** @param {Found} found */
function renderPreview({ batches, skipped }) {
	const count = batches.flat().length;
	const unlisted = skipped.length - SKIPPED_SHOWN;

	return [
		widgets.notice({
			tone: !count ? 'bad' : skipped.length ? 'warn' : 'good',
			title: N_(count, '%d channel to import.', '%d channels to import.').format(count),
			text: skipped.length ? N_(skipped.length, '%d part is left out:', '%d parts are left out:').format(skipped.length) : ''
		}),
		E('ul', { 'class': 'amt-skipped', 'tabindex': skipped.length ? 0 : null }, [
			...skipped.slice(0, SKIPPED_SHOWN).map(reason => E('li', {}, [ reason ])),
			unlisted > 0 ? E('li', {}, [ N_(unlisted, 'and %d more', 'and %d more').format(unlisted) ]) : ''
		])
	];
}

/**
 * @param {Found['batches']} batches
 * @param {(done: number) => void} progress
 */
async function store(batches, progress) {
	let done = 0;

	for (const batch of batches) {
		progress(done);
		batch.forEach(channel => config.add('channel', null, channel));
		await uci.save();
		done += batch.length;
	}
}

return baseclass.extend({
	/** @param {() => Promise<unknown>} imported Called when the channels are saved, but not yet applied. */
	open(imported) {
		const text = E('textarea', { 'rows': 8, 'spellcheck': 'false', 'aria-label': _('Playlist'), 'placeholder': '#EXTM3U\n#EXTINF:-1,News\namt://198.51.100.10@232.1.1.1:1234' });
		const file = E('input', { 'type': 'file', 'accept': '.m3u,.m3u8,.xspf,.txt,.csv', 'aria-label': _('Playlist file') });
		const encoding = E('select', { 'class': 'cbi-input-select' }, Object.entries(ENCODINGS).map(([ value, label ]) => E('option', { value }, [ label ])));
		const encodingRow = E('p', { 'style': 'display:none' }, [ E('label', {}, [ _('If the names look wrong, try another encoding:'), ' ', encoding ]) ]);
		const preview = E('div', { 'role': 'status' });
		let bytes = new Uint8Array();
		/** @type {Found['batches']} */
		let batches = [];
		let edits = 0;
		let reading = Promise.resolve();

		const submit = widgets.button(_('Import'), async () => {
			const count = batches.flat().length;

			submit.disabled = text.disabled = file.disabled = encoding.disabled = cancel.disabled = true;

			try {
				await store(batches, done =>
					dom.content(preview, [ widgets.notice({ tone: 'busy', text: _('Imported %d of %d…').format(done, count) }) ]));
				ui.hideModal();
				widgets.toast(N_(count, 'Imported %d channel. Save & Apply to use it.', 'Imported %d channels. Save & Apply to use them.').format(count));
			}
			catch (error) {
				/* What was saved stays. Importing again adds only the rest. */
				uci.unload('amt');
				cancel.disabled = false;
				dom.content(preview, [ widgets.notice({ tone: 'bad', title: _('The import stopped.'), text: /** @type {Error} */ (error).message }) ]);
			}

			await imported();
		}, { 'class': 'btn cbi-button cbi-button-positive important', 'disabled': '' });

		const cancel = widgets.button(_('Cancel'), ui.hideModal);

		/* The router has one file for the playlist, so readings take turns. Only the latest counts. */
		const update = () => {
			const edit = ++edits;

			submit.disabled = true;
			dom.content(preview, text.value.trim() ? [ widgets.notice({ tone: 'busy', text: _('Reading the playlist…') }) ] : []);

			const show = async () => {
				if (edit != edits || !text.value.trim())
					return;

				const found = await read(text.value).catch((/** @type {Error} */ error) => error);

				if (edit != edits)
					return;

				if (found instanceof Error)
					return dom.content(preview, [ widgets.notice({ tone: 'bad', title: _('This cannot be imported.'), text: found.message }) ]);

				batches = found.batches;
				submit.disabled = !batches.length;
				dom.content(preview, renderPreview(found));
			};

			window.setTimeout(() => reading = reading.then(show), TYPING_PAUSE_MS);
		};

		const decode = () => {
			text.value = new TextDecoder(encoding.value).decode(bytes);
			update();
		};

		file.addEventListener('change', async () => {
			const chosen = file.files?.[0];

			if (!chosen)
				return;

			if (chosen.size > MAX_FILE_BYTES)
				return dom.content(preview, [ widgets.notice({ tone: 'bad', text: _('This file is too large to be a playlist.') }) ]);

			bytes = new Uint8Array(await chosen.arrayBuffer());
			encoding.value = playlist.guessEncoding(bytes);
			encodingRow.style.display = encoding.value.startsWith('utf') ? 'none' : '';
			decode();
		});

		encoding.addEventListener('change', decode);
		text.addEventListener('input', update);

		ui.showModal(_('Import a playlist'), [
			E('div', { 'class': 'amt amt-import' }, [
				E('p', {}, [ _('Paste a playlist or choose its file: M3U, XSPF, or a list of names and addresses. Its multicast channels are added to yours.') ]),
				text, file, encodingRow, preview
			]),
			E('div', { 'class': 'right' }, [ cancel, ' ', submit ])
		]);

		text.focus();
	}
});
