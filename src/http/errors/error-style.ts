import type { FastifyInstance } from 'fastify';
import type { FormatError } from '../../config/error-format.ts';

const ERROR_STYLE = Symbol('leasehold error style');

/** How the routes of a scope answer errors. With `{}`, they send plain problem documents. */
export interface ErrorStyle {
  /** The words that a 401 offers in `WWW-Authenticate`. Default: `Bearer`. */
  readonly schemes?: readonly string[];
  readonly errorCodes?: readonly string[] | undefined;
  readonly formatError?: FormatError | undefined;
}

/** Fastify makes a scope the prototype of those inside it, so they inherit the style. */
export function setErrorStyle(scope: FastifyInstance, style: ErrorStyle): void {
  Reflect.set(scope, ERROR_STYLE, style);
}

export const errorStyleOf = (scope: FastifyInstance): ErrorStyle =>
  (Reflect.get(scope, ERROR_STYLE) as ErrorStyle | undefined) ?? {};
