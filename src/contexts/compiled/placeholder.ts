import { RawQueryFragment, Utils } from '@mikro-orm/core';
import { LeaseholdError } from '../../errors.ts';
import type { Params } from './template.ts';

/** Stands for a parameter while its query is compiled. The ORM takes it for an `sql` fragment. */
export class Placeholder extends RawQueryFragment {
  readonly #name: string;

  constructor(name: string, mark: string) {
    super(mark);
    this.#name = name;
    // Code that takes a placeholder for an object, to copy it or to read conditions from it, finds
    // only one key. That key names the parameter, and reading it throws.
    Object.defineProperties(this, {
      sql: { enumerable: false },
      params: { enumerable: false },
      [keyFor(name)]: { enumerable: true, get: () => this.#refuseToCompute() },
    });
  }

  get name(): string {
    return this.#name;
  }

  get length(): never {
    return this.#refuseToCompute();
  }

  override get [Symbol.toStringTag](): string {
    return 'Placeholder';
  }

  map(): never {
    return this.#refuseToCompute();
  }

  override toJSON(): never {
    return this.#refuseToCompute();
  }

  override [Symbol.toPrimitive](): never {
    return this.#refuseToCompute();
  }

  #refuseToCompute(): never {
    return refuseQuery(
      this.#name,
      'has no value while its query is compiled. Use it as one whole value, and compute with it in SQL or before the call',
    );
  }
}

/** The only key of a placeholder. It shows in the ORM's errors about unknown properties. */
export const keyFor = (name: string): string => `parameter "${name}"`;

/** For a query that cannot work, whatever the parameter's value. */
export function refuseQuery(name: string, problem: string): never {
  throw new LeaseholdError('CONFIG_INVALID', `The parameter "${name}" ${problem}.`);
}

/** For a value that does not fit its place. The value may be a secret, so it is not shown. */
export function refuseValue(name: string, problem: string): never {
  throw new LeaseholdError('INTERNAL', `The parameter "${name}" of a compiled query ${problem}.`);
}

export function readParameter(params: Params, name: string): unknown {
  const given = params?.[name];
  if (given !== undefined) return given;
  const message = `The compiled query needs the parameter "${name}". Pass null for no value.`;
  throw new LeaseholdError('INTERNAL', message);
}

export const isRecord = (value: unknown): value is Record<PropertyKey, unknown> =>
  Utils.isPlainObject(value);

/** The placeholders in `node`: the node itself, or those at any depth of its lists and objects. */
export function placeholdersIn(node: unknown): Placeholder[] {
  if (node instanceof Placeholder) return [node];
  if (!Array.isArray(node) && !isRecord(node)) return [];
  return Object.values(node).flatMap(placeholdersIn);
}

/** A copy of `node` with the parameters in place of its placeholders. */
export function fill(node: unknown, params: Params): unknown {
  if (node instanceof Placeholder) return readParameter(params, node.name);
  if (Array.isArray(node)) return node.map((item) => fill(item, params));
  if (!isRecord(node)) return node;
  return Object.fromEntries(Object.entries(node).map(([key, item]) => [key, fill(item, params)]));
}
