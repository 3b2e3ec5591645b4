// What the pages read of the replies from ubus. The originals are src/status/model.rs and src/status/probe.rs.

interface Status {
	version: string;
	upstreams: Upstream[];
	downstreams: Downstream[];
	channels: Channel[];
	drops: Record<string, number>;
	warnings: Warning[];
}

interface Upstream {
	name: string;
	type: string;
	state: string;
	tunnels: Tunnel[];
	reason?: string;
	relay?: string;
	device?: string;
	protocols?: string[];
}

interface Tunnel {
	relay: string;
	port: number;
	state: string;
	found_by: string;
	m_flag: boolean;
	i_flag: boolean;
	rtt_ms?: number;
	public_address?: string;
	last_error?: string;
}

interface Downstream {
	name: string;
	state: string;
	reason?: string;
	device?: string;
	bridge_queries?: boolean;
	relay?: Relay;
	http?: { listen: string[], clients: number, max_clients: number };
}

interface Relay {
	listen: string[];
	full: boolean;
	bitrate: number;
	tunnel_count: number;
	offset: number;
	tunnels: { gateway: string, channels: number, mtu: number, age: number, expires: number }[];
	sites: { source: string, groups: string }[];
}

interface Path {
	upstream?: string;
	relay?: string;
	relay_port?: number;
}

interface Move {
	cause: string;
	age: number;
	from: Path;
}

interface Channel extends Path {
	source: string;
	group: string;
	state: string;
	packets: number;
	bitrate: number;
	viewers: Viewer[];
	viewer_count: number;
	name?: string;
	port?: number;
	reason?: string;
	reason_code?: string;
	site_local?: boolean;
	sent_on?: string;
	trials?: Path[];
	delivery?: { downstream: string, mode: string, cause?: string }[];
	last_move?: Move;
	passed_over?: string;
	loss?: { method: string, lost: number, received: number };
}

interface Viewer {
	downstream: string;
	address?: string;
}

interface Warning {
	code: string;
	message: string;
	section?: string;
	device?: string;
}

interface ProbeReport {
	ok: boolean;
	steps: { step: string, ok: boolean, ms: number, detail: string }[];
	packets: number;
	relay?: string;
	bitrate?: number;
	lost?: number;
	reason?: string;
	remedy?: string;
}

/** What `amtd import --json` prints. */
interface Imported {
	settings: { upstreams: object[], downstreams: object[], channels: ImportedChannel[] };
	left_out: { line: number, reason: string }[];
}

interface ImportedChannel {
	name: string;
	group: string;
	source: string[];
	port?: number;
	protocol: string;
	relay: string[];
	attribute: string[];
}

/** By MAC address. */
type HostHints = Record<string, { name?: string, ipaddrs?: string[], ip6addrs?: string[] }>;

interface Network {
	interface: string;
	proto: string;
}
