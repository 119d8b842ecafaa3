import { resolve } from 'node:path';
import type { Command } from 'commander';
import { writeProject } from '../init/write-project.ts';
import { print, printLine, type OutputOptions } from '../output.ts';

export function addInitCommand(program: Command): void {
  program
    .command('init')
    .description('Write a small project: a configuration, a module, its migration and its test')
    .argument('[folder]', 'where to write it', '.')
    .option('--json', 'print JSON')
    .action(async (folder: string, options: OutputOptions) => {
      const written = await writeProject(resolve(folder));
      print(options, written);
      if (options.json) return;
      const isNew = written.some(
        ({ file, result }) => file === 'package.json' && result === 'created',
      );
      printLine();
      printLine(folder === '.' ? 'Next:' : `Next, in ${folder}:`);
      if (isNew) printLine('  npm install');
      printLine('  npx leasehold test    checks that the module keeps tenants apart');
      printLine('  npx leasehold dev     serves it at /v1/notes');
    });
}
