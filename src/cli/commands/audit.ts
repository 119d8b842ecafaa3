import type { Command } from 'commander';
import { print } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { addListOptions, type ListOptions } from './list-options.ts';
import { adminCommand } from './with-admin.ts';

export function addAuditCommand(program: Command): void {
  addListOptions(adminCommand(program, 'audit', 'List admin actions, newest first')).action(
    (options: ListOptions) =>
      withRuntime(options, async (runtime) => {
        const entries = await runtime.registry.audit.list(options);
        print(options, entries, ['at', 'actor', 'action', 'tenant', 'outcome', 'details']);
      }),
  );
}
