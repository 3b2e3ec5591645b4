import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { test } from 'node:test';
import { MARKUP } from './browser.mjs';
import { amtd, open, readProjectFile, saveAndApply, section, shippedConfig } from './harness.mjs';

/** @param {import('playwright-core').Page} page */
async function finishImport(page) {
	await page.getByRole('button', { name: 'Import', exact: true }).click();
	await page.getByRole('dialog').waitFor({ state: 'detached' });

	const config = await saveAndApply(page);

	assert.equal(amtd('check', config).stderr, '');

	return config.filter(section => section['.type'] == 'channel');
}

/** @param {import('playwright-core').Page} page */
async function paste(page, /** @type {string} */ text) {
	await page.getByRole('button', { name: 'Import a playlist' }).click();

	/* Typing a long text into Chromium takes far longer than a paste. */
	await page.getByLabel('Playlist', { exact: true }).evaluate((area, value) => {
		area.value = value;
		area.dispatchEvent(new Event('input'));
	}, text);
}

test('a pasted playlist is imported, and each skipped line is listed with its reason', async () => {
	const page = await open('channels', { config: [ ...shippedConfig(), section('channel', null, { group: 'FF0E:0::5', port: '5000' }) ] });

	await paste(page, [
		'#EXTM3U',
		'#EXTINF:-1 tvg-id="a,b" group-title="News, world",News, at ten',
		'#EXTVLCOPT:network-caching=1000',
		'amt://198.51.100.10@232.1.1.1:1234',
		'#EXTINF:0,' + MARKUP,
		'  RTP://[2001:DB8::10]@[ff3e::8000:1]:5004/  ',
		'#EXTINF:-1 tvg-name="Kids",',
		'udp://239.1.1.2:1234?sources=198.51.100.1,198.51.100.2&ttl=4',
		'#EXTINF:-1,' + 'é'.repeat(200),
		'udp://@239.1.1.3',
		'#EXTINF:-1,Web',
		'http://192.0.2.1/' + MARKUP,
		'udp://@239.1.1.4:1',
		'udp://@192.0.2.1:1234',
		'udp://@224.0.0.251:5353',
		'rtp://@232.1.1.9:1234',
		'rtp://2001:db8::1@239.1.1.5:1234',
		'udp://@239.1.1.5:65536',
		'udp://198.51.100.10@232.1.1.1:1234',
		'udp://@[ff0e::5]:5000'
	].join('\n'));

	await page.getByText('6 channels to import.').waitFor();

	const skipped = await page.getByRole('dialog').getByRole('listitem').allInnerTexts();

	assert.equal(skipped[0], 'The list has “[ff0e::5]:5000” already.');
	assert.deepEqual(skipped.slice(1).map(text => +text.match(/^Line (\d+): /)[1]), [ 3, 8, 10, 12, 14, 15, 17, 18, 19 ]);
	assert.equal(skipped.at(-1), "Line 19: 'udp://198.51.100.10@232.1.1.1:1234' is left out: line 4 has the same stream");
	assert.deepEqual(await page.evaluate(() => window.router.files), {});

	const added = (await finishImport(page)).slice(1);

	assert.deepEqual(added.map(({ name, group, source, port, protocol }) => [ name, group, source, port, protocol ]), [
		[ 'News, at ten', '232.1.1.1', [ '198.51.100.10' ], '1234', undefined ],
		[ MARKUP, 'ff3e::8000:1', [ '2001:db8::10' ], '5004', 'rtp' ],
		[ 'Kids', '239.1.1.2', [ '198.51.100.1', '198.51.100.2' ], '1234', undefined ],
		[ 'é'.repeat(127), '239.1.1.3', undefined, undefined, undefined ],
		[ '239.1.1.4:1', '239.1.1.4', undefined, '1', undefined ],
		[ '232.1.1.9:1234', '232.1.1.9', undefined, '1234', 'rtp' ]
	]);

	assert.deepEqual(added[0].attribute, [ 'tvg-id=a,b', 'group-title=News, world' ]);

	await page.getByRole('cell', { name: MARKUP, exact: true }).waitFor();
});

test('XSPF is imported, and what is no playlist is refused with the cause', async () => {
	const page = await open('channels');

	for (const [ text, cause ] of [
		[ '<!DOCTYPE html><html>' + MARKUP, 'This is a web page;' ],
		[ readProjectFile('tests/data/imports/igmpproxy.uci'), 'These are the settings of another proxy.' ]
	]) {
		await paste(page, text);
		await page.getByText(cause).waitFor();
		assert.ok(await page.getByRole('button', { name: 'Import', exact: true }).isDisabled());
		await page.getByRole('button', { name: 'Cancel' }).click();
	}

	await paste(page, readProjectFile('tests/data/imports/playlist-vlc.xspf'));
	assert.deepEqual((await finishImport(page)).map(channel => channel.name), [ 'News', 'Sport, live' ]);
});

test('a file is read in any common encoding and line ending', async () => {
	const page = await open('channels');

	const files = [
		[ 'UTF-8', '', '\n', 'Télé 日本' ],
		[ 'UTF-8', '\ufeff', '\r\n', 'Télé 日本' ],
		[ 'UTF-16LE', '\ufeff', '\r\n', 'Télé 日本' ],
		[ 'UTF-16BE', '\ufeff', '\r', 'Télé 日本' ],
		[ 'UTF-16LE', '', '\n', 'Télé 日本' ],
		[ 'UTF-16BE', '', '\n', 'Télé 日本' ],
		[ 'CP1252', '', '\r', 'Télé Größe €' ],
		[ 'CP1251', '', '\r\n', 'Первый канал' ],
		[ 'CP1251', '', '\r\n', 'Россия' ],
		[ 'GBK', '', '\r\n', '北京卫视' ],
		[ 'CP1250', '', '\n', 'Česká Łódź', 'Central European' ]
	];

	for (const [ i, [ encoding, mark, ending, name, chosen ] ] of files.entries()) {
		const text = mark + [ '#EXTINF:-1,' + name, `udp://@239.1.1.${i}:1234`, '' ].join(ending);
		const buffer = execFileSync('iconv', [ '-f', 'UTF-8', '-t', encoding ], { input: text });

		await page.getByRole('button', { name: 'Import a playlist' }).click();
		await page.getByLabel('Playlist file').setInputFiles({ name: 'tv.m3u', mimeType: 'audio/x-mpegurl', buffer });

		if (chosen)
			await page.getByRole('combobox').selectOption({ label: chosen });

		assert.equal((await finishImport(page)).at(-1).name, name, encoding);
	}
});

test('the longest playlist is saved in parts, fits the daemon, and is paged and searched', async () => {
	const page = await open('channels');

	await paste(page, Array.from({ length: 2001 }, (_, i) =>
		`#EXTINF:-1,Channel ${i}. ${'x'.repeat(200)}\nrtp://198.51.100.10@232.1.${i >> 8}.${i & 255}:1234`).join('\n'));

	await page.getByText('The list has no room for “Channel 2000.').waitFor();
	assert.equal((await finishImport(page)).length, 2000);
	assert.equal(await page.getByRole('row').count(), 25);

	await page.getByRole('checkbox').first().uncheck();
	await page.getByRole('button', { name: 'Next' }).click();
	await page.getByText('26 to 50 of 2000').waitFor();
	await page.getByRole('searchbox').fill('CHANNEL 1999.');
	await page.getByRole('cell', { name: '232.1.7.207' }).waitFor();
	assert.equal(await page.getByRole('row').count(), 1);
	assert.equal((await saveAndApply(page)).filter(section => section.enabled == '0').length, 1);
});

test('the downloaded playlist is the one that amtd playlist prints', async () => {
	const config = [
		...shippedConfig(),
		section('channel', null, { name: 'News', group: '232.1.1.1', source: [ '198.51.100.10' ], port: '1234' }),
		section('channel', null, { name: MARKUP, group: 'FF3E::8000:1/128', source: [ '2001:db8::10' ], port: '5004' }),
		section('channel', null, { name: 'Two\nhttp://192.0.2.1/', group: '239.1.1.1', port: '1234' }),
		section('channel', null, { name: 'Two sources', group: '232.1.1.2', source: [ '198.51.100.10', '198.51.100.11' ], port: '1234' }),
		section('channel', null, { name: 'Mapped', group: '232.2.0.1', port: '1234', protocol: 'RTP', relay: [ 'driad Relay.example:99' ] }),
		section('channel', null, { name: 'Guided', group: '239.1.1.5', port: '1234', attribute: [ 'a=b, "c"\nd', 'bogus', 'url-tvg=http://guide.example/' ] }),
		section('channel', null, { name: 'No source', group: '232.3.0.1', port: '1234' }),
		section('channel', null, { name: 'No port', group: '239.1.1.2' }),
		section('channel', null, { name: 'Many', group: '232.2.0.0/16', source: [ '198.51.100.10' ] }),
		section('channel', null, { name: 'Off', group: '239.1.1.3', enabled: '0' }),
		section('channel', null, { group: '239.1.1.4' })
	];

	const page = await open('channels', { config });
	const [ download ] = await Promise.all([ page.waitForEvent('download'), page.getByRole('button', { name: 'Download' }).click() ]);
	const playlist = fs.readFileSync(await download.path(), 'utf8');

	assert.match(playlist, /^#EXTM3U url-tvg=.*\n#EXTINF:-1,News\nudp:\/\/198\.51\.100\.10@232\.1\.1\.1:1234\?sources=198\.51\.100\.10&\n/);
	assert.equal(playlist, amtd('playlist', config).stdout);
	assert.match(await page.getByRole('alert').innerText(), /^4 channels are left out/);
});
