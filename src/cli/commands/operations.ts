import type { Command } from 'commander';
import { uuid } from '../options.ts';
import { print } from '../output.ts';
import { withRuntime } from '../with-runtime.ts';
import { followOperation } from './follow-operation.ts';
import { addListOptions, type ListOptions } from './list-options.ts';
import { adminCommand, type AdminOptions } from './with-admin.ts';

export function addOperationsCommands(program: Command): void {
  const operations = program.command('operations').description('List and follow long work');
  addListOptions(adminCommand(operations, 'list', 'List operations, newest first')).action(
    (options: ListOptions) =>
      withRuntime(options, async (runtime) => {
        const found = await runtime.registry.operations.list(options);
        print(options, found, ['id', 'kind', 'tenant', 'status', 'createdAt', 'progress']);
      }),
  );
  adminCommand(operations, 'wait', 'Follow an operation, and resume it if nobody else does')
    .argument('<id>', "the operation's id", uuid('Give an id from `leasehold operations list`.'))
    .action((id: string, options: AdminOptions) =>
      withRuntime(options, async (runtime) =>
        followOperation(runtime, await runtime.registry.operations.get(id), options),
      ),
    );
}
