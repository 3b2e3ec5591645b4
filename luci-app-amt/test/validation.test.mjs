// Holds the form's options and validation to the daemon's.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { amtd, open, readProjectFile, section } from './harness.mjs';

const table = JSON.parse(readProjectFile('tests/data/options.json'));

const SAMPLES = [
	'0', '1', 'ON', 'no', 'maybe', '-1', '+7', '007', '1.5', '1.50', '1.55', '2.', '.5', '1e2', '0x10', '99999999999', ' 5 ', '٣',
	'lan', 'br-lan', 'eth0.2', 'eth0:1', 'a/b', 'tun%d', '..', 'sixteen-chars-xx', 'two words', 'wän', 'x'.repeat(255), 'x'.repeat(256), 'é'.repeat(128),
	'tvg-id=a b,c', 'a=', '=a', 'a b=c', 'a"=c', 'a=' + 'é'.repeat(511), 'ab=' + 'é'.repeat(511),
	'example.net', 'Example.NET.', 'a..b', '-a.b', 'a-.b', '_amt.b', 'a.123', 'x'.repeat(64) + '.net', 'relay.example:2268', '6RD', 'dns-sd', 'none',
	'192.0.2.1', '192.0.2.01', '192.0.2', '192.0.2.256', '[192.0.2.1]', '0.0.0.0', '0.1.2.3', '127.0.0.1', '169.254.1.1', '240.0.0.1', '255.255.255.255',
	'192.0.2.1:53', '192.0.2.1:0', '192.0.2.1:65536', '[2001:db8::1]:5353', '[192.0.2.1]:53', '192.0.2.1,192.0.2.2',
	'relay.example:', 'relay.example:+1', 'anycast:2268', '[relay.example]:2268', '[2001:db8::1]:0', '232.1.1.1:2268', ':2268',
	'2001:db8::1', '[2001:db8::1]', '2001:DB8:0:0:0:0:0:1', '2001:db8::1::2', '1:2:3:4:5:6:7', '1:2:3:4:5:6:7::', '1:2:3:4:5:6:7:8::', '12345::', ':1::', '::',
	'::1', 'fe80::1', 'fe80::1%eth0', 'febf::1', 'fec0::1', '::ffff:192.0.2.1', '::ffff:0.0.0.0', '::ffff:232.1.1.1', '64:ff9b::192.0.2.1', '192.0.2.1::',
	'232.1.1.1', '[232.1.1.1]', '224.0.0.1', '224.0.1.1', '239.255.255.250', 'ff02::1', 'ff05::2', 'ff3e::8000:1', 'ff00::1',
	'0.0.0.0/0', '10.0.0.0/7', '10.0.0.0/8', '198.51.0.0/16', '127.0.0.0/16', '198.51.100.7/24', '198.51.100.0/33', '198.51.100.0/', '198.51.100.0/024',
	'224.0.0.0/3', '224.0.0.0/4', '224.0.0.0/23', '224.0.0.0/24', '232.0.0.0/8', '::/0', 'ff00::/7', 'ff00::/8', 'ff02::/15', 'ff02::/16', 'ff3e::/32',
	'2001:db8::/32', '2001:db8::/33', '2001:db8::/64', '64:ff9b::/96', '::/96', 'fe80::/64', 'ff0e::db8:0:0/96', 'ff3e::db8:0:0/96', 'ff02::/96', '2001:db8::/129'
];

/** The least that makes a section of each type valid. */
const BASES = {
	amt: {},
	native: { device: 'eth9', translate: 'to_ipv6', asm_prefix: 'ff0e::1:0:0/96' },
	lan: { device: 'eth8' },
	local: {},
	http: { device: 'eth8' },
	relay: { listen: [ '203.0.113.9', '2001:db8::9' ] }
};

/**
 * @param {string} kind
 * @param {string} type
 * @param {Record<string, string | string[]>} options
 * @param {string | null} [name]
 */
function end(kind, type, options, name = null) {
	return section(kind, name, { type, ...BASES[type], ...options });
}

/** Asserts that the form refuses exactly those of the configurations that `amtd check` refuses, and returns how many those are. */
async function assertAgreement(/** @type {object[][]} */ configs) {
	const page = await open(null);

	const remedies = await page.evaluate(async json => {
		const rules = await L.require('amt.settings.rules');

		return JSON.parse(json).map(config => config.flatMap(section => rules.check(section, config))[0]?.remedy ?? '');
	}, JSON.stringify(configs));

	const differences = configs.flatMap((config, i) => {
		const { status, stderr } = amtd('check', config);

		// A bad value of an option that an earlier release ignored is only a warning.
		const verdict = status == 0 && stderr.includes('It is ignored.') ? 2 : status;

		return verdict == (remedies[i] ? 2 : 0) ? [] : [ `${JSON.stringify(config)}\nform: ${remedies[i]}\namtd: ${status} ${stderr}` ];
	});

	assert.deepEqual(differences, []);

	return remedies.filter(remedy => remedy).length;
}

test('the form has the options of the daemon, with their kinds, ranges and defaults', async () => {
	const page = await open(null);
	const sections = await page.evaluate(async () => (await L.require('amt.settings.options')).sections);

	const describe = ({ section, name, types, list, kind, default: preset, min, max, choices }) =>
		JSON.stringify({ section, name, types, list, kind, preset, min, max, choices });

	const ours = Object.entries(sections).flatMap(([ section, options ]) =>
		options.map(option => ({ ...option, section, choices: option.choices && Object.keys(option.choices).filter(choice => choice) })));

	assert.deepEqual(ours.map(describe).sort(), table.map(describe).sort());
});

test('the form and amtd check agree on single values', async () => {
	const sampled = new Set();

	const configs = table.flatMap(({ section: kind, types, name, list, kind: valueKind, min, max, choices = [] }) => {
		const edges = min == null ? [] : [ min - 1, min, max, max + 1, max + 0.1 ].map(String);
		const values = [ ...edges, ...choices, ...sampled.has(valueKind) ? [ 'bogus!' ] : SAMPLES ];
		const type = types[0] ?? { upstream: 'amt', downstream: 'lan' }[kind];

		sampled.add(valueKind);

		return values.map(value => {
			const options = { [name]: list ? [ value ] : value };

			return [ type ? end(kind, type, options) : section(kind, 'one', { ...kind == 'channel' && { group: '232.1.1.1' }, ...options }) ];
		});
	});

	const refused = await assertAgreement(configs);

	assert.ok(refused > 1000 && configs.length - refused > 300, `${refused} of ${configs.length} refused`);
});

test('the form and amtd check agree on options that depend on each other', async () => {
	const up = end.bind(null, 'upstream');
	const down = end.bind(null, 'downstream');
	const site = section('amt', 'main', { site_prefix: [ '198.51.0.0/16' ] });
	const channel = (/** @type {object} */ options) => section('channel', null, { group: '239.1.1.1', ...options });

	const valid = [
		[ section('amt', 'main', { site_prefix: [ '198.51.0.0/16', '198.51.1.0/16', '2001:db8::/64' ] }) ],
		[ site, up('amt', { relay: [ 'site' ] }) ],
		[ up('amt', { network: 'wan' }), up('amt', { network: 'wan' }) ],
		[ up('native', { translate: '', asm_prefix: '' }), up('native', { device: '', network: 'eth9' }) ],
		[ up('native', {}), up('native', { enabled: 'off', port: 'bogus' }) ],
		[ down('lan', { query_interval: '5' }) ],
		[ down('lan', { query_interval: '5', query_response_interval: '4.9' }) ],
		[ down('lan', {}), down('http', {}), down('http', { port: '80' }) ],
		[ down('local', { route: 'none NONE' }) ],
		[ site, down('relay', { site: '1', mtu: '1000', anycast: [ '192.52.193.1' ], anycast_device: 'lo' }) ],
		[ down('relay', {}), down('relay', { port: '2269' }) ],
		[ down('lan', {}, 'lan'), channel({ always: [ 'lan' ] }) ],
		[ down('lan', {}), channel({ always: [ 'eth8' ] }) ],
		[ up('native', {}), down('lan', {}, 'lan'), channel({ group: '232.1.1.1', always: [ 'lan' ] }) ],
		[ down('local', {}), channel({ always: [ 'amt0' ] }) ],
		[ down('lan', { device: 'tv' }), down('lan', {}, 'tv'), channel({ always: [ 'tv_2' ] }) ],
		[ down('lan', { enabled: '0' }, 'lan'), channel({ group: '232.0.0.0/8', always: [ 'lan' ] }) ]
	];

	const invalid = [
		[ section('amt', 'main', { site_prefix: [ '198.51.0.0/16', '203.0.0.0/16' ] }) ],
		[ up('amt', { relay: [ 'site' ] }) ],
		[ up('amt', { network: 'wan', device: 'eth0' }) ],
		[ up('native', { device: '' }) ],
		[ up('native', {}), up('native', {}) ],
		[ up('native', { asm_prefix: '' }) ],
		[ up('native', { asm_prefix: 'ff3e::/96' }) ],
		[ up('native', { ssm_prefix: 'ff0e::1:0:1/96' }) ],
		[ down('http', { device: '' }) ],
		[ down('http', {}), down('http', { port: '4022' }) ],
		[ down('http', {}, 'web'), channel({ always: [ 'web' ] }) ],
		[ down('lan', { device: '' }) ],
		[ down('lan', { network: 'lan' }) ],
		[ down('lan', { device: 'amt0' }), down('local', {}) ],
		[ down('lan', { query_interval: '5', query_response_interval: '5' }) ],
		[ down('lan', { query_response_interval: '125' }) ],
		[ down('local', { route: [ 'none', '232.0.0.0/8' ] }) ],
		[ down('relay', { listen: [] }) ],
		[ down('relay', { site: '1' }) ],
		[ down('relay', { min_mtu: '1501' }) ],
		[ down('relay', { anycast_device: 'lo' }) ],
		[ down('relay', { anycast: [ '2001:DB8:0::9' ] }) ],
		[ down('relay', { listen: [ '2001:db8::9' ], anycast: [ '192.52.193.1' ] }) ],
		[ down('relay', {}), down('relay', { port: '2268' }) ],
		[ channel({ group: '' }) ],
		[ channel({ source: [ '2001:db8::1' ] }) ],
		[ channel({ always: [ 'lan' ] }) ],
		[ down('relay', {}, 'tunnels'), channel({ always: [ 'tunnels' ] }) ],
		[ down('lan', {}, 'lan'), channel({ group: '239.0.0.0/8', always: [ 'lan' ] }) ],
		[ down('lan', {}, 'lan'), channel({ group: '232.1.1.1', always: [ 'lan' ] }) ]
	];

	assert.equal(await assertAgreement(valid), 0);
	assert.equal(await assertAgreement(invalid), invalid.length);
});
