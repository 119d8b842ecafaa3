import { lstatSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { manifest } from '../manifest.ts';

export interface WrittenFile {
  file: string;
  result: 'created' | 'kept';
}

type Files = Record<string, string>;

/**
 * Writes a small project, and never replaces a file. If the folder already has a configuration or
 * one of the required files, this throws and writes nothing.
 */
export async function writeProject(folder: string): Promise<WrittenFile[]> {
  const exists = (file: string): boolean =>
    lstatSync(join(folder, file), { throwIfNoEntry: false }) !== undefined;
  await mkdir(folder, { recursive: true });
  const required = await requiredFiles(
    exists('package.json') && !(await isEsm(folder)) ? 'mts' : 'ts',
  );
  const configs = (await readdir(folder)).filter((name) => name.startsWith('leasehold.config.'));
  const taken = new Set([...configs, ...Object.keys(required).filter(exists)]);
  if (taken.size > 0) {
    throw new Error(
      `Nothing was written, because ${folder} already has ${[...taken].join(', ')}. Name another folder.`,
    );
  }
  const written: WrittenFile[] = [];
  for (const [file, text] of Object.entries({ ...required, ...(await optionalFiles()) })) {
    const result = exists(file) ? 'kept' : 'created';
    written.push({ file, result });
    if (result === 'kept') continue;
    await mkdir(dirname(join(folder, file)), { recursive: true });
    await writeFile(join(folder, file), text, { flag: 'wx' });
  }
  return written;
}

/** The example configuration, module and test. The project works only if all three are written. */
async function requiredFiles(extension: string): Promise<Files> {
  const module = `modules/notes.${extension}`;
  const test = (await template('test')).replace('modules/notes.ts', module);
  return {
    'leasehold.config.json': json({ modules: [`./${module}`] }),
    [module]: await template('module'),
    [`test/notes.test.${extension}`]: test,
  };
}

/** Files that an existing project may already have, in which case its own are kept. */
async function optionalFiles(): Promise<Files> {
  const pick = (...names: string[]): object =>
    Object.fromEntries(names.map((name) => [name, manifest.devDependencies[name]]));
  return {
    'package.json': json({
      private: true,
      type: 'module',
      scripts: {
        dev: 'leasehold dev',
        start: 'leasehold serve',
        test: 'leasehold test',
        typecheck: 'tsc',
      },
      dependencies: {
        ...pick('@mikro-orm/core', '@mikro-orm/postgresql', 'fastify'),
        leasehold: `^${manifest.version}`,
        ...pick('typebox'),
      },
      devDependencies: pick('@types/node', 'typescript'),
    }),
    'tsconfig.json': json({
      compilerOptions: {
        target: 'es2024',
        module: 'nodenext',
        types: ['node'],
        strict: true,
        skipLibCheck: true,
        noEmit: true,
        allowImportingTsExtensions: true,
        erasableSyntaxOnly: true,
        verbatimModuleSyntax: true,
      },
    }),
    '.env.example': await template('env'),
    '.gitignore': 'node_modules/\n.leasehold/\n.env\n',
  };
}

async function isEsm(folder: string): Promise<boolean> {
  const file = join(folder, 'package.json');
  try {
    return (
      (JSON.parse((await readFile(file, 'utf8')).trim()) as { type?: string }).type === 'module'
    );
  } catch (cause) {
    throw new Error(`Nothing was written, because ${file} cannot be read as JSON.`, { cause });
  }
}

const json = (value: object): string => `${JSON.stringify(value, null, 2)}\n`;

const template = (name: string): Promise<string> =>
  readFile(join(import.meta.dirname, 'templates', `${name}.txt`), 'utf8');
