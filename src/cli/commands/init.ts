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
      const isNew = written.some((one) => one.file === 'package.json' && one.result === 'created');
      [
        '',
        folder === '.' ? 'Next:' : `Next, in ${folder}:`,
        ...(isNew ? ['  npm install'] : []),
        '  npx leasehold test    checks that the module keeps tenants apart',
        '  npx leasehold dev     serves it at /v1/notes',
      ].forEach((line) => printLine(line));
    });
}
