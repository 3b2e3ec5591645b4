'use strict';
'require baseclass';
'require amt.widgets as widgets';

/* The picture of the way that channels take: relays, then the router, then the LANs. */

/**
 * @param {Pictogram} pictogram
 * @param {string} title
 * @param {string} detail
 */
function node(pictogram, title, detail) {
	return E('div', { 'class': 'amt-node' }, [
		widgets.icon(pictogram),
		E('div', {}, [ E('strong', {}, [ title ]), widgets.note(detail) ])
	]);
}

/**
 * @param {'from' | 'to'} side
 * @param {Pictogram} pictogram
 * @param {Hop[]} hops
 */
function column(side, pictogram, hops) {
	/** @type {Hop} */
	const missing = { name: '', title: _('None', 'upstream or downstream'), detail: '', link: { tone: 'bad', label: _('Not set up') } };

	return E('ul', { 'class': 'amt-' + side }, [
		...(hops.length ? hops : [ missing ]).map(hop => E('li', { 'data-key': hop.name }, [
			node(pictogram, hop.title, hop.detail),
			E('div', { 'class': 'amt-link amt-' + hop.link.tone }, [ widgets.badge(hop.link) ])
		]))
	]);
}

return baseclass.extend({
	/**
	 * @param {{ from: Hop[], to: Hop[] }} path
	 * @param {string} version
	 */
	render({ from, to }, version) {
		return E('div', { 'class': 'amt-path', 'data-key': 'path', 'role': 'group', 'aria-label': _('Path of the channels') }, [
			column('from', 'cloud', from),
			node('router', _('This router'), 'amtd ' + version),
			column('to', 'screen', to)
		]);
	}
});
