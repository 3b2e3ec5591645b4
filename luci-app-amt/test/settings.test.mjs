import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MARKUP } from './browser.mjs';
import { amtd, open, readProjectFile, saveAndApply, section, shippedConfig } from './harness.mjs';

const replies = {
	'network.interface dump': { interface: [ { interface: 'lan', proto: 'static' }, { interface: 'guest', proto: 'static' }, { interface: 'wan', proto: 'dhcp' } ] }
};

/** The enabled sections of one kind, by name. */
function enabled(/** @type {object[]} */ config, /** @type {string} */ kind) {
	return config.filter(section => section['.type'] == kind && section.enabled != '0').map(section => section['.name']);
}

/** @param {import('playwright-core').Page} page */
function row(page, /** @type {string} */ id) {
	return page.locator(`[data-sid="${id}"]`);
}

test('each option of the daemon has a field with a description, and its default as placeholder', async () => {
	const table = JSON.parse(readProjectFile('tests/data/options.json'));

	const config = [
		section('amt', 'main'),
		section('upstream', 'amt'),
		section('upstream', 'native', { type: 'native', translate: 'to_ipv6' }),
		...[ 'lan', 'local', 'relay' ].map(type => section('downstream', type, { type })),
		section('channel', 'channel')
	];

	const pages = { settings: await open('settings', { config, replies }), channels: await open('channels', { config }) };

	for (const { '.type': kind, '.name': name } of config) {
		const page = kind == 'channel' ? pages.channels : pages.settings;

		if (kind != 'amt')
			await row(page, name).getByRole('button', { name: 'Edit' }).click();

		const fields = await page.locator(`${kind == 'amt' ? '' : '[role=dialog]'} [data-option]:visible:has([name^="${name}."])`).evaluateAll(frames =>
			frames.map(frame => [ frame.dataset.option, frame.querySelector('[placeholder]')?.placeholder, frame.querySelector('small').textContent ]));

		const wanted = table.filter(option => option.section == kind && (!option.types.length || option.types.includes(name)));

		assert.deepEqual(fields.map(([ option ]) => option).sort(), wanted.map(option => option.name).sort());

		for (const [ option, placeholder, description ] of fields) {
			const { default: preset, kind: valueKind } = wanted.find(other => other.name == option);

			assert.match(description, /^[^\n]{10,110}$/);

			if (preset && valueKind != 'flag' && valueKind != 'choice')
				assert.equal(placeholder.replaceAll(',', ''), preset);
		}
	}
});

test('saving an untouched form changes nothing, and editing keeps unknown options', async () => {
	const config = [ ...shippedConfig(), section('future', null, { a: 'b' }) ];

	Object.assign(config[0], { enabled: 'yes', from_the_future: [ 'x', 'y' ] });
	Object.assign(config[3], { type: 'AMT', from_the_future: 'z', group: '232.0.0.0/8 ff3e::/32' });

	const page = await open('settings', { config, replies });

	assert.deepEqual(await saveAndApply(page), config);

	await row(page, 'public').getByRole('button', { name: 'Edit' }).click();
	await page.getByLabel('Keep-alive').fill('0');
	await page.getByText('Use a whole number from 1 to 3600.').waitFor();
	await page.getByLabel('Keep-alive').fill('20');
	await page.getByRole('dialog').getByRole('button', { name: 'Save' }).click();

	config[3].keepalive = '20';
	assert.deepEqual(await saveAndApply(page), config);
	assert.equal(await page.evaluate(() => window.router.applied), 2);
});

test('each way to find the relay gives valid settings, and going back loses nothing', async () => {
	const page = await open('settings', { replies });
	const mode = page.locator('[name="main._relay_mode"]');

	assert.equal(await mode.inputValue(), 'auto');

	for (const [ choice, upstreams ] of [ [ '6rd', [ '6rd' ] ], [ 'named', [ 'relay' ] ], [ 'auto', [ '6rd', 'public' ] ] ]) {
		await mode.selectOption(choice);

		if (choice == 'named')
			await page.getByLabel('Relay address').fill('relay.example.net');

		const config = await saveAndApply(page);

		assert.deepEqual(enabled(config, 'upstream'), upstreams);
		assert.equal(await mode.inputValue(), choice);
		assert.equal(amtd('check', config).status, 0);
	}

	const config = await saveAndApply(page);

	assert.deepEqual(config[3], { ...shippedConfig()[3], enabled: '1' });
	assert.deepEqual(config[4].relay, [ 'relay.example.net' ]);
});

test('an empty file is set up from the first screen, with the relay of the ISP first', async () => {
	const page = await open('settings', { config: [], replies });
	const mode = page.locator('[name="main._relay_mode"]');
	let config;

	await page.getByLabel('LANs').fill('lan');

	for (const choice of [ 'auto', '6rd', 'auto' ]) {
		await mode.selectOption(choice);
		config = await saveAndApply(page);
	}

	assert.deepEqual(enabled(config, 'upstream'), [ '6rd', 'public' ]);
	assert.equal(config.find(section => section['.name'] == 'public').any_source, '0');
	assert.deepEqual(enabled(config, 'downstream'), [ 'lan' ]);
	assert.equal(amtd('check', config).stderr, '');
});

test('upstreams that fit no simple choice are left as they are', async () => {
	const config = [ ...shippedConfig(), section('upstream', 'pair', { relay: [ '192.0.2.1', '192.0.2.2' ] }) ];
	const page = await open('settings', { config, replies });

	assert.equal(await page.locator('[name="main._relay_mode"]').inputValue(), 'custom');
	assert.deepEqual(await saveAndApply(page), config);
});

test('a LAN that is unticked keeps its settings', async () => {
	const page = await open('settings', { config: [ ...shippedConfig(), section('downstream', 'guest', { device: 'eth3', robustness: '3' }) ], replies });

	assert.equal(await page.getByLabel('LANs').inputValue(), 'lan dev/eth3');
	await page.getByLabel('LANs').fill('lan guest');

	const config = await saveAndApply(page);

	assert.deepEqual(enabled(config, 'downstream'), [ 'lan', 'guest_2' ]);
	assert.equal(config[4].robustness, '3');
	assert.equal(config[5].network, 'guest');
});

test('upstreams are reordered by keyboard, and the focus follows', async () => {
	const page = await open('settings', { replies });

	await row(page, 'public').getByRole('button', { name: 'Move up' }).press('Enter');
	await page.locator('[data-sid=public] [aria-label="Move down"]:focus').waitFor();
	assert.deepEqual(enabled(await saveAndApply(page), 'upstream'), [ 'public', '6rd' ]);
});

test('changing the type of a section drops the options of the old type', async () => {
	const page = await open('settings', { config: [ section('downstream', 'tv', { device: 'eth3', max_hosts: '9', robustness: '3' }) ], replies });

	await row(page, 'tv').getByRole('button', { name: 'Edit' }).click();
	await page.locator('[name="tv.type"]').selectOption('local');
	await page.getByRole('dialog').getByRole('button', { name: 'Save' }).click();
	assert.deepEqual((await saveAndApply(page))[0], section('downstream', 'tv', { type: 'local', robustness: '3' }));
});

test('deleting a downstream takes it off the channels that are always on there', async () => {
	const config = [ ...shippedConfig(), section('downstream', 'tv', { device: 'eth3' }), section('channel', null, { group: '239.1.1.1', always: [ 'tv', 'lan' ] }) ];
	const page = await open('settings', { config, replies });

	await row(page, 'tv').getByRole('button', { name: 'Delete' }).click();
	assert.deepEqual((await saveAndApply(page)).at(-1).always, [ 'lan' ]);
});

test('settings that the daemon would refuse are not applied', async () => {
	const config = [
		...shippedConfig(),
		section('downstream', 'twin', { network: 'lan', enabled: '0' }),
		section('downstream', null, { device: MARKUP }),
		section('channel', null, { name: MARKUP })
	];

	const page = await open('settings', { config, replies });

	await row(page, 'twin').getByRole('checkbox').check();
	await saveAndApply(page);

	const text = await page.getByRole('dialog').innerText();

	assert.match(text, /twin, Network: Another section uses it already\./);
	assert.ok(text.includes(MARKUP + ', Group:'));
	assert.equal(await page.evaluate(() => window.router.applied), 0);
	await row(page, config[5]['.name']).getByRole('button', { name: 'Edit' }).click();
});
