import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

export async function launch(t) {
  const executablePath = process.env.PATH.split(delimiter)
    .flatMap((folder) =>
      ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
    )
    .find(existsSync);
  if (!executablePath) throw new Error('These tests need chromium on the PATH.');
  const browser = await chromium.launch({ executablePath });
  t.teardown(() => browser.close());
  return browser;
}

/**
 * A page of its own at `url`. `faults` gathers script errors, breaches of the content security
 * policy, and requests that leave the origin or have a token in their URL.
 */
export async function visit(t, browser, url, { before = async () => {}, ...options } = {}) {
  const page = await browser.newPage({ viewport: { width: 1360, height: 900 }, ...options });
  t.teardown(() => page.close());
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on(
    'console',
    (line) => /Security Policy|Trusted/.test(line.text()) && faults.push(line.text()),
  );
  page.on('request', (request) => {
    const sent = request.url().split('#')[0];
    if (!sent.startsWith(new URL(url).origin) || sent.includes('eyJ')) faults.push(sent);
  });
  await before(page);
  await page.goto(url);
  const button = (name) => page.getByRole('button', { name, exact: true });
  return {
    ...{ page, faults, button },
    row: (id) => page.locator('#tenants tbody tr').filter({ has: button(`Move ${id}`) }),
    /** Waits for that text, and gives the text of the element that has it. */
    sees: (text, within = page) =>
      within.getByText(text).filter({ visible: true }).first().innerText(),
  };
}
