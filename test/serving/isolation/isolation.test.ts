import t from 'tap';
import { MODES, startApp } from '../../support/app.ts';
import { isolationSuite } from '../../support/isolation-suite.ts';
import { shelves } from '../../support/shelves.ts';

const leasehold = await startApp(t, {
  modules: [shelves],
  pool: { maxContexts: 1 },
  server: { maxConnections: 1 },
});

for (const mode of MODES) {
  await t.test(`${mode} tenants stay apart on one context and one connection`, async (t) => {
    await leasehold.register(`a-${mode}`, { mode });
    await leasehold.register(`b-${mode}`, { mode });
    await isolationSuite(t, leasehold, `a-${mode}`, `b-${mode}`);
  });
}
