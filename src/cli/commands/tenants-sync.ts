import type { Command } from 'commander';
import { printJson, printLine, printTable } from '../output.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';
import { withProgress } from './with-progress.ts';

const OUTCOMES = ['created', 'unchanged', 'deleted', 'invalid', 'failed'] as const;

export function addTenantsSyncCommand(tenants: Command): void {
  adminCommand(tenants, 'sync', 'Register a tenant for each row of the adopted tenants table')
    .option('--id-column <name>', 'the column with the ids (default: the key)')
    .action(async (options: AdminOptions & { idColumn?: string }) => {
      const { syncTenants } = await import('../../fleet/adoption/sync-tenants.ts');
      const results = await withAdmin(options, (admin, runtime) =>
        withProgress((show) => syncTenants(runtime, admin, options.idColumn, show)),
      );
      const count = (wanted: string): number =>
        results.filter(({ outcome }) => outcome === wanted).length;
      if (options.json) printJson(results);
      else {
        printTable(results.filter(({ cause }) => cause !== undefined));
        printLine(`${OUTCOMES.map((outcome) => `${count(outcome)} ${outcome}`).join(', ')}.`);
      }
      if (count('invalid') + count('failed') > 0)
        throw new Error(
          'Some rows have no tenant. Register each with `leasehold tenants add ID --key KEY`.',
        );
    });
}
