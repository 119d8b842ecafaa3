import { types } from 'node:util';
import Type from 'typebox';
import type { AuthSettings } from '../../config/auth-settings.ts';
import { applySchema } from '../../config/validate/apply-schema.ts';
import { didYouMean } from '../../config/validate/did-you-mean.ts';
import { isRecord } from '../../config/validate/is-record.ts';
import { formatPath, ProblemsError, type InputProblem } from '../../config/validate/problems.ts';
import { isPlainObject } from '../../config/validate/is-plain-object.ts';
import { LeaseholdError } from '../../errors.ts';
import type { RouteOptions } from '../route-types.ts';

const KEY = 'leasehold';
const PATH = ['config', KEY];

const optionsSchema = Type.Object(
  {
    public: Type.Optional(Type.Boolean()),
    admin: Type.Optional(Type.Boolean()),
    scopes: Type.Optional(Type.Array(Type.String({ minLength: 1 }))),
    configuration: Type.Optional(Type.String()),
    anonymous: Type.Optional(
      Type.Union([Type.Literal(true), Type.Literal(false), Type.Literal('always')]),
    ),
  },
  { additionalProperties: false },
);

/** Fastify's own options of `register`, which a plugin often passes on with the rest. */
const WITHOUT_REGISTER_OPTIONS = {
  prefix: undefined,
  logLevel: undefined,
  logSerializers: undefined,
};

/** The options that were given to `app.route()`, or as much of them as is known. */
export interface DeclaredRoute {
  /** Undefined for a not-found handler, whose `url` is its prefix. */
  readonly method: string | string[] | undefined;
  readonly url: string;
  readonly config?: object | undefined;
}

/** Names a route at the start of a sentence. */
export const nameOf = ({ method, url }: DeclaredRoute): string =>
  method ? `The route ${String(method)} ${url}` : `The not-found handler of ${url}`;

/**
 * Returns a route's `config.leasehold` on top of its scope's defaults, or undefined if it has
 * neither.
 *
 * @throws `CONFIG_INVALID` for options that are misspelt, misplaced or contradictory. Any of these
 * could leave the route more open than its author meant.
 */
export function readRouteOptions(
  route: DeclaredRoute,
  defaults?: RouteOptions,
): RouteOptions | undefined {
  const given: unknown = route.config && Reflect.get(route.config, KEY);
  const problems = findMisplacedOptions(route);
  // `false` and `null` say on purpose that the route has no options of its own.
  const isUnset = given === undefined || given === null || given === false;
  const own = isUnset ? undefined : parse(given, PATH, defaults, problems);
  problems.push(...findAnonymousClashes(own ?? {}, defaults, PATH));
  if (problems.length > 0) {
    throw new ProblemsError('CONFIG_INVALID', nameOf(route), problems);
  }
  return (own ?? defaults) && { ...defaults, ...own };
}

/**
 * Returns the options of `tenantRoutes` on top of those of an enclosing one. The scopes of both
 * are required.
 */
export function readDefaults(given: object, outer: RouteOptions | undefined): RouteOptions {
  const problems: InputProblem[] = [];
  const options = isPlainObject(given) ? { ...given, ...WITHOUT_REGISTER_OPTIONS } : given;
  const own = parse(options, [], outer, problems);
  problems.push(...findAnonymousClashes(own, undefined, []));
  if (problems.length > 0) throw new ProblemsError('CONFIG_INVALID', 'tenantRoutes', problems);
  const scopes = outer?.scopes && own.scopes && [...new Set([...outer.scopes, ...own.scopes])];
  return { ...outer, ...own, ...(scopes && { scopes }) };
}

/** @throws `CONFIG_INVALID` for an anonymous route that has no way to find its tenant. */
export function requireTenantChoice(
  route: DeclaredRoute,
  options: RouteOptions | undefined,
  { tenantChoice }: AuthSettings,
): void {
  if (tenantChoice || !options?.anonymous || options.public) return;
  throw new LeaseholdError(
    'CONFIG_INVALID',
    `${nameOf(route)} is anonymous, so its tenant must come from auth.tenantChoice, which is not set.`,
  );
}

function parse(
  given: unknown,
  path: string[],
  defaults: RouteOptions | undefined,
  problems: InputProblem[],
): RouteOptions {
  const report = (inner: readonly (string | number)[], message: string): void =>
    void problems.push({ path: formatPath([...path, ...inner]) || 'the options', message });
  if (!isRecord(given)) {
    report([], 'must be an object: {} to require a token, or { public: true } to require none');
    return {};
  }
  if (!isPlainObject(given)) {
    report(
      [],
      `must be a plain object, not ${types.isPromise(given) ? 'a promise; await it' : 'an instance of a class or an object that inherits its keys'}`,
    );
    return {};
  }
  const own = applySchema(optionsSchema, given, { report }) as RouteOptions;
  if (own.public ?? defaults?.public) {
    const advice = own.public ? 'remove one' : 'tenantRoutes sets that, so add public: false';
    const message = `cannot go with public: true, which checks no token; ${advice}`;
    if (own.admin) report(['admin'], message);
    if (own.scopes?.length) report(['scopes'], message);
    if (own.anonymous) report(['anonymous'], message);
  }
  return own;
}

/** Finds `admin` and `scopes` on an anonymous route, whether they are its own or defaults. */
function findAnonymousClashes(
  own: RouteOptions,
  defaults: RouteOptions | undefined,
  path: string[],
): InputProblem[] {
  const options = { ...defaults, ...own };
  if (!options.anonymous || options.public) return [];
  const clash = (key: 'admin' | 'scopes', unset: string): InputProblem => {
    const override = own[key] ? !own.anonymous && 'anonymous: false' : `${key}: ${unset}`;
    const advice = override ? `tenantRoutes sets one of them, so add ${override}` : 'remove one';
    const message = `cannot go with anonymous, which lets anybody in; ${advice}`;
    return { path: formatPath([...path, key]), message };
  };
  return [
    ...(options.admin ? [clash('admin', 'false')] : []),
    ...(options.scopes?.length ? [clash('scopes', '[]')] : []),
  ];
}

const resemblesKey = (key: string): boolean => didYouMean(key, [KEY]) !== undefined;

/**
 * Whether `value` has route options under the key `leasehold`. Those hold neither functions nor
 * objects, unlike Leasehold's API and its settings, which an application may keep under that name.
 */
function holdsOptions(value: unknown): boolean {
  const inner = isPlainObject(value) ? value[KEY] : undefined;
  if (!isPlainObject(inner)) return inner === true;
  return !Object.values(inner).some((item) => isRecord(item) || typeof item === 'function');
}

/** Finds options that were meant as `config.leasehold`, but stand where nothing reads them. */
function findMisplacedOptions(route: DeclaredRoute): InputProblem[] {
  const paths: string[] = [];
  for (const [key, value] of Object.entries(route) as [string, unknown][]) {
    if (resemblesKey(key)) paths.push(key);
    else if (key !== 'config' && isRecord(value) && KEY in value) paths.push(`${key}.${KEY}`);
  }
  for (const [key, value] of Object.entries(route.config ?? {}) as [string, unknown][]) {
    // A text or a number under a similar name is the application's own.
    const couldBeOptions = isRecord(value) || value === true;
    if (key !== KEY && couldBeOptions && resemblesKey(key)) paths.push(`config.${key}`);
    else if (key !== KEY && holdsOptions(value)) paths.push(`config.${key}.${KEY}`);
  }
  return paths.map((path) => ({ path, message: 'is never read; did you mean config.leasehold?' }));
}
