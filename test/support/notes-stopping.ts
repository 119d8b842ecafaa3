import { PlacementStore } from '../../src/registry/placement-store.ts';
import { TenantStore } from '../../src/registry/tenant-store.ts';
import { OperationStore } from '../../src/registry/operations/operation-store.ts';
import { notes } from './notes.ts';

// A version of the module whose process kills itself at the point named in KILL_AT.
const reach = (point) => {
  if (point && process.env.KILL_AT === point) process.kill(process.pid, 'SIGKILL');
};

function watch(prototype, method, before, after?) {
  const original = prototype[method];
  prototype[method] = async function (...args) {
    reach(before);
    const result = await original.apply(this, args);
    reach(after);
    return result;
  };
}
watch(OperationStore.prototype, 'take', 'queued', 'taken');
watch(OperationStore.prototype, 'finish', 'before the report');
watch(PlacementStore.prototype, 'update', 'before the mirror', 'between placements');
watch(TenantStore.prototype, 'insert', 'before the record', 'after the record');
watch(TenantStore.prototype, 'update', 'after the seed');
watch(TenantStore.prototype, 'forgetStorage', 'after the removal');

export default {
  ...notes(
    {
      name: '002-marked',
      async up({ query }) {
        await query(`alter table notes add mark text; update notes set body = body || '+'`);
        reach('in a transaction');
      },
    },
    {
      name: '003-index',
      transaction: false,
      async up({ query }) {
        await query('create index concurrently if not exists marks on notes (tenant_id, mark)');
        reach('outside a transaction');
      },
    },
  ),
  async seed({ em }) {
    await em.execute(`insert into notes (body) values ('seed')`);
    reach('in the seed');
  },
};
