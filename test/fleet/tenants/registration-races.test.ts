import t from 'tap';
import { withCopySessions } from '../../../src/storage/copy/with-copy-sessions.ts';
import { registerTenant } from '../../../src/fleet/tenants/register-tenant.ts';
import { eventually, MODES, startApp } from '../../support/app.ts';
import { bodies, gate, notes } from '../../support/notes.ts';

const app = await startApp(t, { modules: [notes()] });
const { runtime } = app;

/** Stops a registration just before it serves. It has lost its lock, and does not know yet. */
async function stalled(input) {
  const { locks } = runtime.registry;
  locks.hold = (_name, _waitLimit, work) => {
    delete locks.hold;
    return work(new AbortController().signal);
  };
  const last = gate();
  const done = registerTenant(runtime, input, { trusted: false, fill: last.pass });
  await eventually(() => last.arrived);
  return () => {
    last.open();
    return done;
  };
}

/** Runs `step` once, after the next call of the method has its answer. */
function after(object, method, step) {
  object[method] = async (...args) => {
    delete object[method];
    const result = await object[method](...args);
    await step();
    return result;
  };
}

for (const mode of MODES) {
  await t.test(`a ${mode} tenant that has just begun to serve is not cleared away`, async (t) => {
    const input = { id: `early-${mode}`, mode };
    const finish = await stalled(input);
    after(runtime.registry.tenants, 'holderOfId', async () => {
      await finish();
      await app.as(input.id)('POST', '/v1/notes', { body: 'kept' });
    });
    await t.rejects(registerTenant(runtime, input, { trusted: false }), { code: 'TENANT_EXISTS' });
    t.same(await bodies(app.as(input.id)), ['kept']);
  });
}

await t.test('a registration that is being cleared away cannot begin to serve', async (t) => {
  const input = { id: 'late', mode: 'schema' };
  const finish = await stalled(input);
  after(runtime.servers, 'withClient', () => t.rejects(finish(), { code: 'CONFLICT' }));
  await registerTenant(runtime, input, { trusted: false });
  t.same(await bodies(app.as('late')), []);
});

await t.test('work that waits for a connection gives up when its instance closes', async (t) => {
  const other = await startApp(t, { like: app });
  await app.register('waiting', { mode: 'schema' });
  const { key, placements } = await runtime.registry.tenants.byName('waiting');
  const { servers } = other.runtime;
  // The instance closes between the check of the budget and the loan.
  servers.withClient = async (...args) => {
    delete servers.withClient;
    await other.runtime.close();
    return servers.withClient(...args);
  };
  const nothing = async () => {};
  await t.rejects(
    withCopySessions(other.runtime.owner, key, [placements.main], undefined, nothing),
    /shutting/,
  );
  await t.rejects(other.runtime.owner.withDatabase(placements.main, nothing), /shutting/);
});
