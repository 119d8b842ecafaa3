import { EntitySchema } from '@mikro-orm/core';
import { didYouMean } from '../config/validate/did-you-mean.ts';
import type { Migration, Module } from './define-module.ts';
import { refuseFaults } from './refuse-faults.ts';

const NAME = /^[a-z][a-z0-9_-]{0,39}$/;
/** Segments that are each a parameter or plain text, other than `.` and `..`. */
const PREFIX = /^(?=\/)(\/(:\w+|(?!\.\.?(\/|$))[\p{L}\p{N}_.~@-]+))*\/?$/u;
const RESERVED = ['leasehold', 'main'];

type Rule = [expected: string, holds: (value: unknown) => boolean];

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
const isText = (value: unknown): boolean => typeof value === 'string' && value.trim() !== '';
const listOf = (items: string, holds: Rule[1]): Rule => [
  `a list of ${items}`,
  (value) => Array.isArray(value) && value.every(holds),
];

const TEXT: Rule = ['text', isText];
const FLAG: Rule = ['true or false', (value) => typeof value === 'boolean'];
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
  migrations: listOf('objects with a name and an up', isObject),
  seed: FUNCTION,
  routes: FUNCTION,
  prefix: [
    'a path such as /api, /:tenant/api or /',
    (value) => typeof value === 'string' && PREFIX.test(value),
  ],
  errorCodes: listOf('codes, as text', isText),
  formatError: FUNCTION,
  managed: FLAG,
  adopts: ['an object with tenants and tables', isObject],
  optional: FLAG,
  privateDatabase: FLAG,
};

const MIGRATION_RULES: Record<keyof Migration, Rule> = {
  name: TEXT,
  up: ['SQL or a function', (value) => isText(value) || typeof value === 'function'],
  transaction: FLAG,
};

/**
 * Keys that an unmanaged module cannot use, since Leasehold creates and protects nothing for it.
 */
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
      if (!isObject(module) || typeof module.name !== 'string') {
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
  return modules as Module[];
}

function shapeFaults(object: object, rules: Record<string, Rule>, required: string[]): string[] {
  const known = Object.keys(rules);
  const unknown = Object.keys(object).filter((key) => !known.includes(key));
  const wrong = Object.entries(rules).filter(([key, [, holds]]) => {
    const value: unknown = Reflect.get(object, key);
    return value === undefined ? required.includes(key) : !holds(value);
  });
  return [
    ...unknown.map((key) => {
      const meant = didYouMean(key, known);
      const hint = meant ? `Did you mean ${meant}?` : `The keys are: ${known.join(', ')}.`;
      return `the key ${JSON.stringify(key)} is unknown. ${hint}`;
    }),
    ...wrong.map(([key, [expected]]) => `${key} must be ${expected}.`),
  ];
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
  for (const key of module.managed === false ? MANAGED_ONLY : []) {
    if ([Reflect.get(module, key) as unknown].flat().some(Boolean))
      faults.push(`${key} cannot go with managed: false.`);
  }
  return faults;
}
