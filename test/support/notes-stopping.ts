import { PlacementStore } from '../../src/registry/placement-store.ts';
import { TenantStore } from '../../src/registry/tenant-store.ts';
import { OperationStore } from '../../src/registry/operations/operation-store.ts';
import { notes } from './notes.ts';

// A version of the module whose process kills itself at the point named in KILL_AT.
const killIfAt = (point) => {
  if (point && process.env.KILL_AT === point) process.kill(process.pid, 'SIGKILL');
};

function addKillPoints(prototype, method, before, after?) {
  const original = prototype[method];
  prototype[method] = async function (...args) {
    killIfAt(before);
    const result = await original.apply(this, args);
    killIfAt(after);
    return result;
  };
}
addKillPoints(OperationStore.prototype, 'take', 'queued', 'taken');
addKillPoints(OperationStore.prototype, 'finish', 'before the report');
addKillPoints(PlacementStore.prototype, 'update', 'before the mirror', 'between placements');
addKillPoints(TenantStore.prototype, 'insert', 'before the record', 'after the record');
addKillPoints(TenantStore.prototype, 'update', 'after the seed');
addKillPoints(TenantStore.prototype, 'forgetStorage', 'after the removal');

export default {
  ...notes(
    {
      name: '002-marked',
      async up({ query }) {
        await query(`alter table notes add mark text; update notes set body = body || '+'`);
        killIfAt('in a transaction');
      },
    },
    {
      name: '003-index',
      transaction: false,
      async up({ query }) {
        await query('create index concurrently if not exists marks on notes (tenant_id, mark)');
        killIfAt('outside a transaction');
      },
    },
  ),
  async seed({ em }) {
    await em.execute(`insert into notes (body) values ('seed')`);
    killIfAt('in the seed');
  },
};
