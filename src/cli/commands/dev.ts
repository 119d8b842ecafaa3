import type { Command } from 'commander';
import type { DevOptions } from '../dev/run-dev.ts';
import { configOption, dataDirOption, numberBetween, repeated } from '../options.ts';

export function addDevCommand(program: Command): void {
  program
    .command('dev')
    .description('Serve on loopback, with a private PostgreSQL and a local signing key')
    .option('--port <n>', 'the port, or 0 for any (default: 3000)', numberBetween(0, 65_535))
    .addOption(dataDirOption())
    .option('--tenants <file>', 'a tenants file to use in place of the examples')
    .option('--module <file>', 'one more module; may be repeated', repeated)
    .addOption(configOption())
    .action(async (options: DevOptions) => (await import('../dev/run-dev.ts')).runDev(options));
}
