import t from 'tap';
import { inParallel } from '../../../src/scheduling/in-parallel.ts';
import { startApp } from '../../support/app.ts';
import { commandsFor } from '../../support/instance.ts';
import { notes, sqlIn } from '../../support/notes.ts';

await t.test(
  'of 200 tenants one breaks a migration, and a second run mends that one',
  async (t) => {
    const old = await startApp(t, { modules: [notes()] });
    const ids = Array.from({ length: 200 }, (_, n) => `t${n}`);
    await inParallel(ids.entries(), 4, async ([n, id]) => {
      const client = await old.register(id, { mode: n % 20 ? 'schema' : 'database' });
      await client('POST', '/v1/notes', { body: id === 't117' ? 'words' : `${n}` });
    });
    const modules = [new URL('../../support/notes-doubled.ts', import.meta.url).pathname];
    const run = await commandsFor(t, old, { modules });

    const first = await run('migrate');
    t.equal(first.status, 1);
    t.match(
      first.stdout,
      /^t117: .*002-doubled.*"words"\n199 migrated, 1 failed, 0 not tried\.\n$/,
    );
    t.match((await run('migrate', '--status', '--json')).json, { tenants: 200, behind: 1 });
    t.equal((await old.as('t117')('GET', '/v1/notes')).body[0].body, 'words', 'it is left whole');

    await sqlIn(old, 't117', `update notes set body = '117'`);
    // A visit to a database would fail, and a visit to a schema ends in a write to the registry.
    const databases = (await old.runtime.registry.tenants.allWithStorage()).flatMap(
      (r) => r.placements.main.database ?? [],
    );
    for (const name of databases)
      await old.db.sql(`alter database ${name} allow_connections false`);
    await old.db.sql(`
    create table touched (schema text);
    create function note_touch() returns trigger language plpgsql security definer as
      'begin insert into public.touched values (new.schema); return new; end';
    create trigger touch before update on leasehold.placements for each row execute function note_touch()`);
    const second = await run('migrate', '--json');
    t.match(second, { status: 0, json: { result: { migrated: 1, remaining: 0 } } });
    t.match(await old.db.sql('select array_agg(schema)::text as all from touched'), [
      { all: /^\{leasehold_t117_\w+\}$/ },
    ]);
    for (const name of databases) await old.db.sql(`alter database ${name} allow_connections true`);

    const next = await startApp(t, { like: old, modules });
    const results = await next.app.leasehold.forEachTenant(({ em }) =>
      em.execute('select doubled from notes'),
    );
    t.same(
      Object.fromEntries(results.map(({ tenant, value }) => [tenant, value?.[0].doubled])),
      Object.fromEntries(ids.map((id, n) => [id, 2 * n])),
    );
  },
);
