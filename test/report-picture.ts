// Rewrites docs/report.png: the real audit of a small cluster on loopback, as Chromium shows it.
import path from 'node:path';
import { chromium } from 'playwright-core';
import { onPath } from './e2e/support/tools.ts';
import { PROJECT } from './support/process.ts';
import { startShopCluster } from './support/shop-cluster.ts';

const WIDTH = 1200;

const cluster = await startShopCluster();
const { status, stdout, stderr } = await cluster.audit(['--output', 'html', '--exit-zero']);
await cluster.close();
if (status !== 0) throw new Error(`the audit failed: ${stderr}`);

const browser = await chromium.launch({ executablePath: onPath('chromium'), args: ['--disable-lcd-text'] });
const page = await browser.newPage({ viewport: { width: WIDTH, height: 1200 } });
await page.setContent(stdout);
// The picture ends under the last fix.
const { y, height } = await page.locator('#fixes').boundingBox();
const clip = { x: 0, y: 0, width: WIDTH, height: y + height + 16 };
await page.screenshot({ path: path.join(PROJECT, 'docs/report.png'), clip, fullPage: true });
await browser.close();
