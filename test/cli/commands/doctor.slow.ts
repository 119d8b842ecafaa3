import t from 'tap';
import { startApp } from '../../support/app.ts';
import { folder, leasehold } from '../run.ts';

t.test('leasehold doctor exits with 1 on a finding, and prints how to mend it', async (t) => {
  const { config, db, register } = await startApp(t, { modules: [] });
  await register('acme');
  const cwd = folder(t, { 'leasehold.config.json': config });
  const run = (...args) => leasehold(t, cwd, ['doctor', ...args]).ended;

  await db.sql(`create policy "open\u001b[2J" on leasehold_shared.leasehold_counters using (true)`);
  const [text, json] = await Promise.all([run(), run('--json')]);
  t.match(text, { status: 1, stdout: /^FINDING isolation: server main, database / });
  t.match(text.stdout, /Tenants: acme\n {2}Remedy: .*\n {4}drop policy "open\\u001b\[2J" on /);
  t.notOk(text.stdout.includes('\u001b'), 'a name cannot steer the terminal');
  t.equal(json.status, 1);

  await db.sql(JSON.parse(json.stdout).findings[0].sql);
  t.match(await run(), {
    status: 0,
    stdout: /^Checked 1 server and 1 placement, with 1 instance running: 0 findings.\n$/,
  });
});
