import { LeaseholdError } from '../errors.ts';
import type { Runtime } from './runtime.ts';

/*
 * A registration is either activated or withdrawn, never both. The tenant's lock cannot promise
 * that: its holder may lose it at any moment, and an activation may commit after it has timed out.
 * So both steps lock the tenant's row, and a withdrawal takes the names that an activation needs.
 */

/** Lets a `provisioning` tenant serve, unless its registration was withdrawn. */
export async function activate({ control, registry }: Runtime, key: string): Promise<void> {
  await control.transaction(async (db) => {
    await db.query(
      `update leasehold.tenants set status = 'active' where key = $1 and status = 'provisioning'`,
      [key],
    );
    const names = await db.query('select from leasehold.names where tenant = $1', [key]);
    if (names.length === 0)
      throw new LeaseholdError('CONFLICT', 'Other work has taken over the registration.');
  });
  registry.emit('change', `tenant:${key}`);
}

/** True if the tenant never served and now never will, so that its storage may be removed. */
export async function withdraw({ control }: Runtime, key: string): Promise<boolean> {
  const unborn = await control.query(
    `with unborn as (
       select key from leasehold.tenants where key = $1 and status = 'provisioning' for update
     ), unnamed as (delete from leasehold.names where tenant in (table unborn))
     table unborn`,
    [key],
  );
  return unborn.length > 0;
}
