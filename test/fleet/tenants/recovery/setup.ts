import { diagnose } from '../../../../src/doctor/diagnose.ts';
import { eventually, startApp } from '../../../support/app.ts';
import { commandsFor } from '../../../support/instance.ts';

/** A request for a tenant whose data is missing waits this long before it fails. */
export const pool = { acquireTimeoutMs: 1000 };

/**
 * Stops the instance, restores the dump, starts another instance and waits for all operations to
 * end.
 */
export async function restoreAndStart(t, before, restore, config = {}) {
  await before.app.close();
  await restore();
  const after = await startApp(t, { like: before, ...config });
  const open = 'select from leasehold.operations where finished_at is null';
  await eventually(async () => (await after.db.sql(open)).length === 0, 30_000);
  return after;
}

export const findingsOf = async ({ runtime }) =>
  (await diagnose(runtime.settings, runtime.log)).findings.filter(
    ({ check }) => check !== 'budget',
  );

export const lastOperation = async ({ admin }) =>
  (await admin('GET', '/admin/operations')).body.items[0];

/** The arguments of the first `leasehold tenants attach` command in a text. */
export const attachIn = (text) => /leasehold (tenants attach [^`\n]+)/.exec(text)[1].split(' ');

/** Gives a function that runs commands with the modules `notes` and `vault`. */
export const commandsOn = (t, app) =>
  commandsFor(t, app, { modules: [`${import.meta.dirname}/modules.ts`] });

/** Makes all storage look as if release 0.1.0 had made it, which kept no details. */
export async function forgetAllDetails({ db }) {
  const owned = 'select datname from pg_database where datdba = $1::regrole';
  const forget = `do $$begin delete from leasehold_catalog.resident_details;
    exception when invalid_schema_name or undefined_table then null; end$$`;
  for (const { datname } of await db.sql(owned, [db.owner]))
    await db.sql(forget, undefined, datname);
}
