// Starts the Chromium of this machine. CHROMIUM names it if it is not on the PATH.

import fs from 'node:fs';
import path from 'node:path';
import { chromium } from 'playwright-core';

export function launch() {
	const executablePath = process.env.CHROMIUM
		?? process.env.PATH.split(path.delimiter).map(folder => path.join(folder, 'chromium')).find(fs.existsSync);

	return chromium.launch({ executablePath, args: [ '--disable-gpu', '--disable-quic', '--no-proxy-server' ] });
}

/**
 * A name that sets `window.injected` if a page takes it for HTML.
 */
export const MARKUP = '<img src=x onerror="window.injected=1"> & <b>Co</b>';

/**
 * Whether the page would scroll sideways.
 * @param {import('playwright-core').Page} page
 */
export function overflows(page) {
	return page.evaluate(() => document.documentElement.scrollWidth > document.documentElement.clientWidth);
}
