import type { Command } from 'commander';
import { print, printLine, type OutputOptions } from '../output.ts';

export function addTenantsCheckCommand(tenants: Command): void {
  tenants
    .command('check')
    .description('Validate a tenants file without a database, and print it with passwords masked')
    .argument('<file>', 'the tenants file')
    .option('--json', 'print JSON')
    .action(async (file: string, options: OutputOptions) => {
      const [{ maskConnectionString }, { loadEnv }, { readTenantsFile }] = await Promise.all([
        import('../../config/connection/connection-string.ts'),
        import('../../config/files/load-env.ts'),
        import('../../config/files/tenants-file.ts'),
      ]);
      const listed = await readTenantsFile(file, await loadEnv());
      const shown = listed.map(({ id, mode = 'shared', connectionString, ...rest }) => ({
        id,
        mode,
        ...rest,
        ...(connectionString && { connectionString: maskConnectionString(connectionString) }),
      }));
      print(options, shown);
      if (options.json) return;
      printLine(`${file} is valid, with ${shown.length} tenant${shown.length === 1 ? '' : 's'}.`);
    });
}
