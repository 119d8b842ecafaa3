import { Option, type Command } from 'commander';
import { DataFolder } from '../dev/data-folder.ts';
import { dataDirOption, repeated } from '../options.ts';
import { printLine } from '../output.ts';

interface TokenOptions {
  admin?: boolean;
  scope?: string[];
  dataDir?: string;
}

export function addTokenCommand(program: Command): void {
  program
    .command('token')
    .description('Print a token that leasehold dev accepts for 30 days')
    .argument('[tenant]', "a tenant's id or alias")
    .option('--admin', 'a token for the admin API instead')
    .addOption(
      new Option('--scope <scope>', "a scope for the tenant's token; may be repeated")
        .argParser(repeated)
        .conflicts('admin'),
    )
    .addOption(dataDirOption())
    .action(async (tenant: string | undefined, options: TokenOptions, command: Command) => {
      if (Boolean(tenant) === Boolean(options.admin)) {
        command.error('error: give either a tenant or --admin');
      }
      const { DEFAULT_ADMIN_SCOPE } = await import('../../config/auth-schema.ts');
      const { signLocalToken } = await import('../../auth/local-issuer.ts');
      const folder = new DataFolder(options.dataDir);
      const { signingKey } = await folder.keys();
      const scope = options.admin
        ? ((await folder.running())?.adminScope ?? DEFAULT_ADMIN_SCOPE)
        : options.scope?.join(' ');
      printLine(await signLocalToken(signingKey, { tenant_id: tenant, scope }));
    });
}
