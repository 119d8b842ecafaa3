import type { Command } from 'commander';
import type { ApplyResult } from '../../fleet/admin/apply-tenant.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import { printJson, printLine, printTable } from '../output.ts';
import { withProgress } from './with-progress.ts';
import { adminCommand, withAdmin, type AdminOptions } from './with-admin.ts';

const APPLY_CONCURRENCY = 4;

export function addTenantsApplyCommand(tenants: Command): void {
  adminCommand(tenants, 'apply <file>', 'Create and change tenants to match a file')
    .option('--dry-run', 'report what would be done, and change nothing')
    .action(async (file: string, options: AdminOptions & { dryRun?: boolean }) => {
      const [{ loadEnv }, { readTenantsFile }, { applyTenant }] = await Promise.all([
        import('../../config/files/load-env.ts'),
        import('../../config/files/tenants-file.ts'),
        import('../../fleet/admin/apply-tenant.ts'),
      ]);
      const listed = await readTenantsFile(file, await loadEnv());
      const results: ApplyResult[] = [];
      let done = 0;
      await withAdmin(options, (admin, runtime) =>
        withProgress((show) =>
          inParallel(listed.entries(), APPLY_CONCURRENCY, async ([index, input]) => {
            results[index] = await applyTenant(runtime, admin, input, !!options.dryRun);
            done++;
            show({ phase: 'applying', done, total: listed.length });
          }),
        ),
      );
      const count = (wanted: ApplyResult['outcome']): number =>
        results.filter(({ outcome }) => outcome === wanted).length;
      if (options.json) printJson(results);
      else {
        printTable(results.filter(({ outcome }) => outcome !== 'unchanged'));
        const counts = (['created', 'changed', 'unchanged', 'failed'] as const)
          .map((outcome) => `${count(outcome)} ${outcome}`)
          .join(', ');
        printLine(options.dryRun ? `Without --dry-run: ${counts}.` : `${counts}.`);
      }
      if (count('failed') > 0) throw new Error(`Not all of ${file} could be applied.`);
    });
}
