'use strict';
'require baseclass';
'require dom';
'require uci';
'require ui';
'require amt.config as config';
'require amt.playlist as playlist';
'require amt.widgets as widgets';

/* The dialog that imports a playlist. The file is read in the browser and never goes to the router. */

const MAX_FILE_BYTES = 8 << 20;
const SKIPPED_SHOWN = 200;

/* LuCI sends all changes in one request, and uhttpd takes at most 64 KiB. */
const CHANNELS_PER_SAVE = 50;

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

/** @param {ReturnType<typeof playlist.read>} found */
function renderPreview({ entries, skipped }) {
	if (!entries.length && !skipped.length)
		return [];

	const unlisted = skipped.length - SKIPPED_SHOWN;

	return [
		widgets.notice({
			tone: !entries.length ? 'bad' : skipped.length ? 'warn' : 'good',
			title: N_(entries.length, '%d channel to import.', '%d channels to import.').format(entries.length),
			text: skipped.length ? N_(skipped.length, '%d line is skipped:', '%d lines are skipped:').format(skipped.length) : ''
		}),
		E('ul', { 'class': 'amt-skipped', 'tabindex': skipped.length ? 0 : null }, [
			...skipped.slice(0, SKIPPED_SHOWN).map(({ number, line, reason }) =>
				E('li', {}, [ _('Line %d: %s').format(number, reason), widgets.note(line.slice(0, 200)) ])),
			unlisted > 0 ? E('li', {}, [ N_(unlisted, 'and %d more', 'and %d more').format(unlisted) ]) : ''
		])
	];
}

/**
 * @param {(Stream & { name: string })[]} entries
 * @param {(done: number) => void} progress
 */
async function store(entries, progress) {
	for (let done = 0; done < entries.length; done += CHANNELS_PER_SAVE) {
		progress(done);

		for (const { name, group, sources, port } of entries.slice(done, done + CHANNELS_PER_SAVE))
			config.add('channel', null, { name, group, source: sources, port: port?.toString() });

		await uci.save();
	}
}

return baseclass.extend({
	/** @param {() => Promise<unknown>} imported Called when the channels are saved, but not yet applied. */
	open(imported) {
		const text = E('textarea', { 'rows': 8, 'spellcheck': 'false', 'aria-label': _('Playlist'), 'placeholder': '#EXTM3U\n#EXTINF:-1,News\namt://198.51.100.10@232.1.1.1:1234' });
		const file = E('input', { 'type': 'file', 'accept': '.m3u,.m3u8,.txt', 'aria-label': _('Playlist file') });
		const encoding = E('select', { 'class': 'cbi-input-select' }, Object.entries(ENCODINGS).map(([ value, label ]) => E('option', { value }, [ label ])));
		const encodingRow = E('p', { 'style': 'display:none' }, [ E('label', {}, [ _('If the names look wrong, try another encoding:'), ' ', encoding ]) ]);
		const preview = E('div', { 'role': 'status' });
		const read = () => playlist.read(text.value, config.sections('channel'));
		let bytes = new Uint8Array();

		const submit = widgets.button(_('Import'), async () => {
			const { entries } = read();

			submit.disabled = text.disabled = file.disabled = encoding.disabled = cancel.disabled = true;

			try {
				await store(entries, done =>
					dom.content(preview, [ widgets.notice({ tone: 'busy', text: _('Imported %d of %d…').format(done, entries.length) }) ]));
				ui.hideModal();
				widgets.toast(N_(entries.length, 'Imported %d channel. Save & Apply to use it.', 'Imported %d channels. Save & Apply to use them.').format(entries.length));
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

		const update = () => {
			const found = read();

			submit.disabled = !found.entries.length;
			dom.content(preview, renderPreview(found));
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
				E('p', {}, [ _('Paste an M3U playlist or choose its file. Entries with amt://, rtp:// or udp:// addresses are added to your channels.') ]),
				text, file, encodingRow, preview
			]),
			E('div', { 'class': 'right' }, [ cancel, ' ', submit ])
		]);

		text.focus();
	}
});
