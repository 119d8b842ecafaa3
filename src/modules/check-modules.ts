import { LeaseholdError } from '../errors.ts';
import type { Module } from './define-module.ts';

const NAME = /^[a-z][a-z0-9_-]{0,39}$/;
const RESERVED = ['leasehold', 'main'];

/** Checks what was loaded as modules, before anything of them is used. */
export function checkModules(loaded: readonly unknown[]): Module[] {
  const modules = [...new Set(loaded)] as Module[];
  const names = new Set(RESERVED);
  for (const module of modules) {
    const name: unknown = (module as Module | null)?.name;
    if (typeof name !== 'string' || !NAME.test(name) || names.has(name)) {
      throw new LeaseholdError(
        'CONFIG_INVALID',
        `The module name ${JSON.stringify(name)} is taken or invalid. Use up to 40 lower-case letters, digits, - and _.`,
      );
    }
    names.add(name);
  }
  return modules;
}
