import commerce from 'leasehold/commerce';
import t from 'tap';
import { checkMigrations } from '../../src/testing/drafting/check-migrations.ts';
import { sharedClusterUrl } from '../support/postgres.ts';

await t.test('the migrations give the tables that the entities describe', async (t) => {
  t.strictSame(await checkMigrations(commerce, { url: await sharedClusterUrl() }), []);
});
