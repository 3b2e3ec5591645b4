'use strict';
'require dom';
'require view';
'require amt.daemon as daemon';
'require amt.links as links';
'require amt.widgets as widgets';
'require amt.words as words';

/* The daemon answers within 20 seconds, which is also when LuCI would give up. */
const TIMEOUT_SECONDS = 40;

/**
 * @param {ProbeReport} report
 * @returns {Notice}
 */
function verdict({ ok, relay, bitrate, packets, lost, reason, remedy }) {
	if (!ok)
		return { tone: 'bad', title: _('The channel does not play.'), text: [ reason ?? [], remedy ?? [] ].flat().join(' ') };

	const arrival = _('It arrives through %s at %s.').format(relay, words.bitrate(bitrate ?? 0));
	const loss = lost == null ? '' : lost ? _('Loss: %s.').format(words.loss(lost, packets)) : _('Nothing was lost.');

	return { tone: lost ? 'warn' : 'good', title: _('The channel plays.'), text: arrival + ' ' + loss };
}

/** @param {ProbeReport} report */
function renderReport(report) {
	const rows = report.steps.map(({ step, ok, ms, detail }) => ({
		key: step,
		cells: [
			E('strong', {}, [ words.step(step) ]),
			widgets.badge(ok ? { tone: 'good', label: _('Passed') } : { tone: 'bad', label: _('Failed') }),
			E('span', { 'class': 'amt-figure' }, [ words.milliseconds(ms) ]),
			detail
		]
	}));

	return [ widgets.notice(verdict(report)), widgets.table([ _('Step'), _('Result'), _('Time'), _('Details') ], rows) ];
}

/**
 * @param {Error} error
 * @returns {Notice}
 */
function failure(error) {
	if (daemon.isAbsent(error))
		return { tone: 'bad', title: _('The service is not running.'), text: _('The test needs it.'), link: links.status() };

	return { tone: 'bad', title: _('The test could not be run.'), text: error.message.split('\n')[0] };
}

/**
 * @param {HTMLInputElement} input
 * @param {string} label
 * @param {string} description
 */
function field(input, label, description) {
	input.setAttribute('aria-describedby', input.id + '-help');

	return E('div', { 'class': 'cbi-value' }, [
		E('label', { 'class': 'cbi-value-title', 'for': input.id }, [ label ]),
		E('div', { 'class': 'cbi-value-field' }, [
			input,
			E('div', { 'class': 'cbi-value-description', 'id': input.id + '-help' }, [ description ])
		])
	]);
}

/**
 * @param {string} id
 * @param {string} placeholder
 */
function textInput(id, placeholder) {
	return E('input', { id, placeholder, 'type': 'text', 'class': 'cbi-input-text amt-wide', 'spellcheck': 'false', 'autocapitalize': 'off' });
}

/* A link from the status page names the channel. It only fills in the field: a link must not start a test. */
function linkedAddress() {
	return new URLSearchParams('address=' + window.location.hash.slice(1)).get('address') ?? '';
}

return view.extend({
	render() {
		const channel = textInput('amt-address', 'amt://198.51.100.10@232.1.1.1:1234');
		const relay = textInput('amt-relay', _('as in the settings'));
		const result = E('div', { 'class': 'amt-verdict', 'role': 'status' });
		const allowed = L.hasViewPermission();
		let running = false;

		const submit = async (/** @type {Event} */ event) => {
			event.preventDefault();

			if (running || !allowed)
				return;

			if (!channel.value.trim())
				return channel.focus();

			running = true;
			dom.content(result, [ widgets.notice({ tone: 'busy', title: _('Testing…'), text: _('This takes up to 20 seconds.') }) ]);

			dom.content(result, await daemon.probe(channel.value.trim(), relay.value.trim() || undefined)
				.then(renderReport, error => [ widgets.notice(failure(error)) ]));

			running = false;
		};

		L.env.rpctimeout = Math.max(L.env.rpctimeout ?? 0, TIMEOUT_SECONDS);
		channel.value = linkedAddress();

		return widgets.page([
			E('h2', {}, [ _('Test a channel') ]),
			E('div', { 'class': 'cbi-map-descr' }, [ _('Tries each step from this router to a channel, and says which one fails. What is playing is not disturbed.') ]),
			E('form', { 'class': 'cbi-section', submit }, [
				field(channel, _('Channel address'), _('An amt://, rtp://, udp:// or udpxy address, as a playlist has it.')),
				field(relay, _('Relay'), _('Optional: the address or host name of a relay to try, with or without a port.')),
				E('div', { 'class': 'cbi-value' }, [
					E('label', { 'class': 'cbi-value-title' }),
					E('div', { 'class': 'cbi-value-field' }, [
						E('button', { 'type': 'submit', 'class': 'btn cbi-button cbi-button-action important', 'disabled': allowed ? null : '' }, [ _('Test') ])
					])
				])
			]),
			result
		]);
	},

	handleSave: null,
	handleSaveApply: null,
	handleReset: null
});
