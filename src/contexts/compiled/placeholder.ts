import { RawQueryFragment, Utils } from '@mikro-orm/core';
import { LeaseholdError } from '../../errors.ts';
import { refuseQuery } from './refusals.ts';
import type { ParamValues } from './sql-template.ts';

/** Stands for a parameter while its query is compiled. To MikroORM it is an `sql` fragment. */
export class Placeholder extends RawQueryFragment {
  readonly #name: string;

  constructor(name: string, marker: string) {
    super(marker);
    this.#name = name;
    // Code that treats the placeholder as an object, to copy it or to read conditions from it, must
    // fail. So the placeholder has one enumerable key, which names the parameter and throws if
    // read.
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

/** A placeholder's only enumerable key. MikroORM quotes it in errors about unknown properties. */
export const keyFor = (name: string): string => `parameter "${name}"`;

export function readParameter(params: ParamValues, name: string): unknown {
  const given = params?.[name];
  if (given !== undefined) return given;
  const message = `The compiled query needs the parameter "${name}". Pass null for no value.`;
  throw new LeaseholdError('INTERNAL', message);
}

export const isRecord = (value: unknown): value is Record<PropertyKey, unknown> =>
  Utils.isPlainObject(value);

/** The placeholders in `node`: the node itself, or those at any depth of its arrays and objects. */
export function placeholdersIn(node: unknown): Placeholder[] {
  if (node instanceof Placeholder) return [node];
  if (!Array.isArray(node) && !isRecord(node)) return [];
  return Object.values(node).flatMap(placeholdersIn);
}

/** A copy of `node` with the parameters' values in place of its placeholders. */
export function fill(node: unknown, params: ParamValues): unknown {
  if (node instanceof Placeholder) return readParameter(params, node.name);
  if (Array.isArray(node)) return node.map((item) => fill(item, params));
  if (!isRecord(node)) return node;
  return Object.fromEntries(Object.entries(node).map(([key, item]) => [key, fill(item, params)]));
}
