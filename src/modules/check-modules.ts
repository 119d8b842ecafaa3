import { EntitySchema } from '@mikro-orm/core';
import { isRecord } from '../config/validate/is-record.ts';
import { adoptsFaults } from './check-adopts.ts';
import type { Migration, Module } from './define-module.ts';
import { isManaged } from './module-traits.ts';
import { refuseFaults } from './refuse-faults.ts';
import { FLAG, isText, listOf, shapeFaults, TEXT, type Rule } from './shape-faults.ts';

const NAME = /^[a-z][a-z0-9_-]{0,39}$/;
/** Segments that are each a parameter or plain text, other than `.` and `..`. */
const PREFIX = /^(?=\/)(\/(:\w+|(?!\.\.?(\/|$))[\p{L}\p{N}_.~@-]+))*\/?$/u;
const RESERVED = ['leasehold', 'main'];

const FUNCTION: Rule = ['a function', (value) => typeof value === 'function'];
const ENTITIES = listOf(
  'entities from defineTenantEntity(), defineEntity() or EntitySchema, or decorated classes',
  (value) => EntitySchema.is(value) || (typeof value === 'function' && 'prototype' in value),
);

const MODULE_RULES: Record<keyof Module, Rule> = {
  name: TEXT,
  dependsOn: listOf('module names', isText),
  extensions: listOf('extension names', isText),
  entities: ENTITIES,
  globalEntities: ENTITIES,
  extraFields: ENTITIES,
  migrations: listOf('objects with a name and an up', isRecord),
  seed: FUNCTION,
  routes: FUNCTION,
  prefix: [
    'a path such as /api, /:tenant/api or /',
    (value) => typeof value === 'string' && PREFIX.test(value),
  ],
  errorCodes: listOf('codes, as text', isText),
  formatError: FUNCTION,
  managed: FLAG,
  adopts: ['an object with tenants and tables', isRecord],
  optional: FLAG,
  privateDatabase: FLAG,
};

const MIGRATION_RULES: Record<keyof Migration, Rule> = {
  name: TEXT,
  up: ['SQL or a function', (value) => isText(value) || typeof value === 'function'],
  transaction: FLAG,
};

/** Keys that an unmanaged or adopting module cannot use, since Leasehold creates no table for it. */
const MANAGED_ONLY = [
  'migrations',
  'seed',
  'extensions',
  'globalEntities',
  'privateDatabase',
] as const;

/** Checks that each loaded value is a valid module, and throws one error that lists all faults. */
export function checkModules(loaded: readonly unknown[]): Module[] {
  const modules = [...new Set(loaded)];
  const taken = new Set<string>();
  refuseFaults(
    modules.flatMap((module, index) => {
      if (!isRecord(module) || typeof module.name !== 'string') {
        return `Module number ${index + 1} must be an object with a name.`;
      }
      const { name } = module;
      if (!NAME.test(name) || RESERVED.includes(name)) {
        return `The module name ${JSON.stringify(name)} is reserved or invalid. Use up to 40 lower-case letters, digits, - and _, starting with a letter.`;
      }
      if (taken.has(name)) return `Two modules are named ${name}.`;
      taken.add(name);
      const faults = shapeFaults(module, MODULE_RULES, []);
      if (faults.length === 0) faults.push(...contentFaults(module as unknown as Module));
      return faults.map((fault) => `Module ${name}: ${fault}`);
    }),
  );
  const adopting = (modules as Module[]).filter(({ adopts }) => adopts).map(({ name }) => name);
  if (adopting.length > 1)
    refuseFaults([`Only one module can have adopts, and these do: ${adopting.join(', ')}.`]);
  return modules as Module[];
}

function contentFaults(module: Module): string[] {
  const names = new Set<string>();
  const faults = (module.migrations ?? []).flatMap((migration, index) => {
    const found = shapeFaults(migration, MIGRATION_RULES, ['name', 'up']);
    if (names.has(migration.name)) found.push(`the name ${migration.name} is used twice.`);
    names.add(migration.name);
    return found.map((fault) => `in migrations[${index}], ${fault}`);
  });
  if (/^\/admin(\/|$)/i.test(module.prefix ?? '')) {
    faults.push('prefix cannot be /admin or a path under it, which belong to the admin API.');
  }
  if (module.adopts) faults.push(...adoptsFaults(module.adopts));
  if (module.adopts && module.managed) faults.push('managed: true cannot go with adopts.');
  for (const key of isManaged(module) ? [] : MANAGED_ONLY) {
    if ([Reflect.get(module, key) as unknown].flat().some(Boolean))
      faults.push(`${key} cannot go with ${module.adopts ? 'adopts' : 'managed: false'}.`);
  }
  return faults;
}
