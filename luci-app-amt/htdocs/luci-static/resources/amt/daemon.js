'use strict';
'require baseclass';
'require fs';
'require rpc';

/* Every call that the pages make besides UCI's. The ACL grants these and no others. */

/**
 * The daemon explains a failure in the reply's `error`, which LuCI's own `reject` would discard.
 * @param {string} method
 * @param {string[]} params
 */
function declare(method, params) {
	const call = rpc.declare({ object: 'amt', method, params, nobatch: true });

	return async (/** @type {unknown[]} */ ...args) => {
		const reply = await call(...args);

		if (reply.error)
			throw new Error(reply.error);

		if (typeof reply == 'number' && reply != 0)
			throw new Error(rpc.getStatusText(reply));

		return reply;
	};
}

/** @type {(offset: number, limit: number) => Promise<Status>} */
const status = declare('status', [ 'offset', 'limit' ]);

/** @type {(upstream: string) => Promise<unknown>} */
const reconnect = declare('reconnect', [ 'upstream' ]);

/** @type {(address: string, relay?: string) => Promise<ProbeReport>} */
const probe = declare('probe', [ 'address', 'relay' ]);

/** @type {() => Promise<HostHints>} */
const hostHints = rpc.declare({ object: 'luci-rpc', method: 'getHostHints', expect: { '': {} } });

/** @type {() => Promise<Network[]>} */
const networks = rpc.declare({ object: 'network.interface', method: 'dump', expect: { interface: [] } });

return baseclass.extend({
	status,
	reconnect,
	probe,
	hostHints,
	networks,

	/**
	 * Whether a call failed because the daemon is not on ubus, rather than on the way to the router.
	 * @param {Error} error
	 */
	isAbsent(error) {
		return error.name == 'RPCError' && error.message.includes('error -32000:');
	},

	/** What the daemon finds wrong with the applied settings, or '' if nothing. */
	async configError() {
		const result = await L.resolveDefault(fs.exec('/usr/sbin/amtd', [ 'check' ]), null);

		return result?.code ? (result.stderr ?? '').trim() : '';
	},

	start() {
		return fs.exec('/etc/init.d/amtd', [ 'restart' ]);
	}
});
