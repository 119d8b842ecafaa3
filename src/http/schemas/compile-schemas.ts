import { SerializerSelector } from '@fastify/fast-json-stringify-compiler';
import type { FastifyInstance, RouteOptions } from 'fastify';
import { isRecord } from '../../config/validate/is-record.ts';
import { compilerFactoryOf, prependRouteHook, type CompilerName } from '../fastify-internals.ts';
import { useOwnTransform } from './describe-schemas.ts';
import { createValidatorBuilder, type Compile, type SchemaPart } from './json-validator.ts';
import {
  isLibrarySchema,
  isModuleJsonSchema,
  looksLikeJsonSchema,
  someSchema,
} from './schema-kinds.ts';
import { tryCompiler, type Verdict } from './try-compiler.ts';

const NAMES = ['validatorCompiler', 'serializerCompiler'] as const;
const OWNER = Symbol('leasehold owner of routes');

type Owner = 'application' | 'module' | 'leasehold';
type Build = (sharedSchemas: unknown, options: unknown) => Compile;

/** By a route's owner: the verdicts that let the scope's own compiler handle JSON Schema. */
const TRUSTED: Record<Owner, readonly Verdict[]> = {
  application: ['applies', 'ignores'],
  module: ['applies'],
  leasehold: [],
};

/** The compiler that Fastify would use in a scope. */
interface ScopeCompiler {
  readonly compile: Compile;
  /** The compiler that was set, or else the factory. Scopes that share it share its verdict. */
  readonly source: object;
  /** Whether the application or a module has chosen it. */
  readonly isCustom: boolean;
}

const ownerOf = (scope: FastifyInstance): Owner =>
  (Reflect.get(scope, OWNER) as Owner | undefined) ?? 'application';

export const isModuleScope = (scope: FastifyInstance): boolean => ownerOf(scope) === 'module';

/** Says that the routes of this scope, and of those inside it, are a module's. */
export function markModuleScope(scope: FastifyInstance): void {
  Reflect.set(scope, OWNER, 'module');
}

/**
 * Chooses the compilers of Leasehold's routes, and of the application's that have
 * `config.leasehold`. Each can use JSON Schema as well as the schemas of a library such as Zod,
 * whichever compilers its scope has. A route that its scope's compilers suit is left alone.
 */
export class SchemaCompilers {
  readonly #app: FastifyInstance;
  readonly #verdicts = new WeakMap<object, Verdict | Promise<Verdict>>();
  readonly #builders: Record<CompilerName, Build> = {
    validatorCompiler: createValidatorBuilder() as Build,
    serializerCompiler: SerializerSelector() as unknown as Build,
  };

  constructor(app: FastifyInstance) {
    this.#app = app;
    const choose = this.#choose.bind(this);
    app.addHook('onRoute', function (route) {
      if (!route.schema || !route.config?.leasehold || ownerOf(this) !== 'application') return;
      // `after` waits for the promise, which an `onRoute` hook cannot do.
      // eslint-disable-next-line @typescript-eslint/no-misused-promises
      this.after((earlier) => (earlier ? Promise.reject(earlier) : choose(this, route)));
    });
  }

  /** Calls `addRoutes`, which adds the built-in routes and the modules to `scope`. */
  async addOwnRoutes(scope: FastifyInstance, addRoutes: () => Promise<void>): Promise<void> {
    Reflect.set(scope, OWNER, 'leasehold');
    const buildValidator = this.#builders.validatorCompiler as never;
    scope.setSchemaController({ compilersFactory: { buildValidator } });
    const added: [FastifyInstance, RouteOptions, Partial<RouteOptions>][] = [];
    prependRouteHook(scope, function (route) {
      added.push([this, route, { ...route }]);
    });
    await addRoutes();
    for (const [inner, route, declared] of added) {
      // A hook of the application may have put its compilers on every route.
      if (ownerOf(inner) === 'leasehold') {
        for (const name of NAMES) route[name] = declared[name] as never;
      }
      if (route.schema) await this.#choose(inner, route);
    }
  }

  async #choose(scope: FastifyInstance, route: RouteOptions): Promise<void> {
    for (const name of NAMES) {
      await this.#verdictOn(this.#compilerOf(scope, name));
      let declared: unknown = route[name];
      const { build } = compilerFactoryOf(scope, name);
      const chosen = this.#compilerFor(scope, route, name);
      // Fastify reads this once all plugins have loaded. The scope may have a new compiler by then.
      const get = (): unknown => {
        const isUnchanged = compilerFactoryOf(scope, name).build === build;
        return declared ?? (isUnchanged ? chosen : this.#compilerFor(scope, route, name));
      };
      const set = (compile: unknown): void => {
        declared = compile;
      };
      Object.defineProperty(route, name, { get, set, enumerable: true, configurable: true });
    }
  }

  /** Returns nothing if the compiler that Fastify would use suits the route. */
  #compilerFor(
    scope: FastifyInstance,
    route: RouteOptions,
    name: CompilerName,
  ): Compile | undefined {
    const owner = ownerOf(scope);
    const isJsonSchema = owner === 'application' ? looksLikeJsonSchema : isModuleJsonSchema;
    const inScope = this.#compilerOf(scope, name);
    const verdict = this.#verdictOn(inScope);
    // A promise means an async validator that was set too late to be tried, so it is trusted.
    const isTrusted = verdict instanceof Promise || TRUSTED[owner].includes(verdict);
    const needsOurs =
      !isTrusted && (owner !== 'application' || someSchema(route.schema, isJsonSchema));
    // The `transform` that goes with such a compiler would refuse the JSON Schema too.
    if (needsOurs && verdict === 'fails') useOwnTransform(route);
    // After any `addSchema`, Fastify would drop an inherited compiler for one from our factory.
    const isCustomInModule = owner === 'module' && inScope.isCustom;
    if (!needsOurs && !isCustomInModule && !someSchema(route.schema, isLibrarySchema)) return;
    const ours = this.#ownCompiler(scope, name);
    const trusted = isCustomInModule ? withFallback(inScope.compile, ours) : inScope.compile;
    const compileJson = isTrusted ? trusted : ours;
    return (part) => {
      const forLibrary = !isJsonSchema(part.schema) && this.#forLibrary(part, inScope, name);
      if (forLibrary) return forLibrary(part);
      return compileJson(part.httpPart === 'headers' ? withLowerCaseNames(part) : part);
    };
  }

  /** This runs when the application is ready, so it finds compilers that were set late. */
  #forLibrary(part: SchemaPart, inScope: ScopeCompiler, name: CompilerName): Compile | undefined {
    const custom = [inScope, this.#compilerOf(this.#app, name)].filter(({ isCustom }) => isCustom);
    const notForJson = custom.find((compiler) => this.#verdictOn(compiler) !== 'applies');
    if (notForJson || !isLibrarySchema(part.schema)) return notForJson?.compile;
    if (custom.length === 0 && '~standard' in (part.schema as object)) throw noCompiler(name);
    return custom[0]?.compile;
  }

  #compilerOf(scope: FastifyInstance, name: CompilerName): ScopeCompiler {
    const { build = this.#builders[name], options, isCustom } = compilerFactoryOf(scope, name);
    const set = scope[name] as Compile | undefined;
    if (set) return { compile: set, source: set, isCustom };
    const compile: Compile = (part) => (build(scope.getSchemas(), options) as Compile)(part);
    return { compile, source: build, isCustom: isCustom && build !== this.#builders[name] };
  }

  #ownCompiler(scope: FastifyInstance, name: CompilerName): Compile {
    const { options } = compilerFactoryOf(scope, name);
    return (part) => {
      // The shared schemas may be written for another compiler, so they are read only if needed.
      const shared = JSON.stringify(part.schema).includes('"$ref"') ? scope.getSchemas() : {};
      return this.#builders[name](shared, options)(part);
    };
  }

  /** Returns a promise until an async validator has answered. */
  #verdictOn({ compile, source, isCustom }: ScopeCompiler): Verdict | Promise<Verdict> {
    if (!isCustom) return 'applies';
    const known = this.#verdicts.get(source);
    if (known) return known;
    const verdict = tryCompiler(compile);
    this.#verdicts.set(source, verdict);
    if (verdict instanceof Promise) void verdict.then((last) => this.#verdicts.set(source, last));
    return verdict;
  }
}

/**
 * A module's schema may need a format or a shared schema that the application's compiler lacks. If
 * neither compiler takes it, the error is that of the first.
 */
const withFallback =
  (first: Compile, second: Compile): Compile =>
  (part) => {
    try {
      return first(part);
    } catch (error) {
      try {
        return second(part);
      } catch {
        throw error;
      }
    }
  };

/** Fastify puts the route before the message. */
const noCompiler = (name: CompilerName): Error =>
  new Error(
    `it is not a JSON Schema, and no ${name} is set for it. Set one in the scope in which Leasehold is registered, or in the module's routes.`,
  );

/** Node gives header names in lower case. Fastify adapts the schema only for its own compiler. */
function withLowerCaseNames(part: SchemaPart): SchemaPart {
  if (!isRecord(part.schema)) return part;
  const { properties = {}, required = [] } = part.schema as {
    properties?: object;
    required?: string[];
  };
  const entries = Object.entries(properties) as [string, unknown][];
  const schema = {
    ...part.schema,
    properties: Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), value])),
    required: required.map((name) => name.toLowerCase()),
  };
  return { ...part, schema };
}
