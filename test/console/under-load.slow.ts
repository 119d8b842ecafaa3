import { join } from 'node:path';
import t from 'tap';
import { folder, leasehold, welcome } from '../cli/run.ts';
import { eventually } from '../support/app.ts';
import { launch, visit } from './browser.ts';

t.test('under load the console names the busiest tenant, and moves it', async (t) => {
  const cwd = folder(t);
  const data = ['--data-dir', join(cwd, 'data')];
  const dev = await welcome(leasehold(t, cwd, ['dev', '--port', '0', ...data]));
  const [link] = await dev.printed(/http:\S+\/console#token=\S+/);
  const { page, button, row, sees, faults } = await visit(t, await launch(t), link);
  t.match(await row('globex').innerText(), /schema/);

  // Not the first in the alphabet or in the list, so that only the load can put it on top.
  const tenants = ['globex', 'acme', 'initech'].flatMap((id) => ['--tenant', id]);
  const options = '--skew 3 --concurrency 8 --duration 180 --json'.split(' ');
  const load = leasehold(t, cwd, ['load', ...data, ...tenants, ...options]);
  const figureOf = async (chart) => {
    const text = await page.getByRole('article', { name: chart }).locator('strong').innerText();
    return Number(text.replaceAll(',', ''));
  };
  for (const [chart, least] of Object.entries({ Requests: 20, Contexts: 1, Connections: 3 })) {
    t.ok(await eventually(async () => (await figureOf(chart)) >= least, 60_000), chart);
  }
  const line = page.getByRole('article', { name: 'Requests' }).locator('.blue polyline');
  t.match(await line.getAttribute('points'), /,[1-8]?\d\.\d$/, 'the line has left the floor');
  const busiest = page.locator('#busiest tbody button');
  await eventually(async () => (await busiest.first().innerText()) === 'globex', 30_000);
  t.same((await busiest.allInnerTexts()).sort(), ['acme', 'globex', 'initech']);

  page.setDefaultTimeout(120_000);
  await button('Move globex').click();
  await page.getByRole('radio', { name: /^database/ }).check();
  await button('Move').click();
  await row('globex').getByRole('progressbar').waitFor();
  t.equal(
    await sees('Move of globex', page.locator('#notices')),
    'Move of globex to database on main succeeded.',
  );
  await eventually(async () => /database\s+main\s+active/.test(await row('globex').innerText()));

  t.equal(load.child.exitCode, null, 'the load ran throughout');
  const { stdout } = await load.signalGroup('SIGINT');
  const report = JSON.parse(stdout);
  t.equal(report.foreignReplies, 0);
  t.same(faults, []);
});
