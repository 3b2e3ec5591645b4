'use strict';
'require baseclass';

/* Where a problem is put right. */

return baseclass.extend({
	/**
	 * @param {'general' | 'upstreams' | 'downstreams'} tab
	 * @returns {Link}
	 */
	settings: tab => ({ label: _('Open the settings'), url: L.url('admin/services/amt/settings') + '#' + tab }),

	/**
	 * @param {string} address
	 * @returns {Link}
	 */
	probe: address => ({
		label: _('Test this channel'),
		url: L.url('admin/services/amt/probe') + '#' + encodeURIComponent(address)
	}),

	/** @returns {Link} */
	channels: () => ({ label: _('Open the channels'), url: L.url('admin/services/amt/channels') }),

	/** @returns {Link} */
	status: () => ({ label: _('Open the status'), url: L.url('admin/services/amt/status') }),

	/** @returns {Link} */
	interfaces: () => ({ label: _('Open the interfaces'), url: L.url('admin/network/network') }),

	/** @returns {Link} */
	log: () => ({ label: _('Open the system log'), url: L.url('admin/status/logs') })
});
