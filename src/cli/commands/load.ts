import { Option, type Command } from 'commander';
import type { LoadOptions } from '../load/load-options.ts';
import { dataDirOption, numberBetween, repeated } from '../options.ts';

export function addLoadCommand(program: Command): void {
  const fraction = (max: number) => numberBetween(0, max, { whole: false });
  program
    .command('load')
    .description("Load a running server, and check that every reply is its own tenant's")
    .option('--url <url>', 'a server other than leasehold dev; needs --tokens')
    .option('--tokens <file>', 'JSON: { "tenants": { "<id>": "<token>" }, "admin": "<token>" }')
    .addOption(dataDirOption().conflicts(['url', 'tokens']))
    .option('--tenant <id>', 'use this tenant; may be repeated (default: all)', repeated)
    .addOption(
      new Option('--tenants <n>', 'use this many; dev gets temporary ones if it has too few')
        .argParser(numberBetween(1, 10_000))
        .conflicts('tenant'),
    )
    .addOption(
      new Option('--mode <mode>', 'the mode of the temporary tenants')
        .choices(['shared', 'schema', 'database'])
        .default('shared'),
    )
    .option('--skew <s>', 'Zipf exponent: 0 is even, 1 favours the first tenants', fraction(5), 0)
    .option('--concurrency <n>', 'connections', numberBetween(1, 10_000), 32)
    .option('--duration <seconds>', 'how long to run', numberBetween(1, 86_400), 10)
    .option('--writes <percent>', 'the share of requests that write', fraction(100), 10)
    .option('--json', 'print JSON')
    .action(async (options: LoadOptions, command: Command) => {
      const { url, tokens } = options;
      if ((url === undefined) !== (tokens === undefined)) {
        command.error('error: --url and --tokens go together');
      }
      if (url !== undefined && !/^https?:\/\/[^@?#]+$/.test(URL.parse(url)?.href ?? '')) {
        command.error('error: --url must be an http or https URL without a login or a query');
      }
      await (await import('../load/run-load.ts')).runLoad(options);
    });
}
