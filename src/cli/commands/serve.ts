import type { Command } from 'commander';
import { configOption } from '../options.ts';
import type { ServeOptions } from '../serve/run-serve.ts';

export function addServeCommand(program: Command): void {
  program
    .command('serve')
    .description('Serve in production, on your own PostgreSQL and identity provider')
    .addOption(configOption())
    .option('--tenants <file>', 'a tenants file, whose new tenants are created at start')
    .action(async (options: ServeOptions) =>
      (await import('../serve/run-serve.ts')).runServe(options),
    );
}
