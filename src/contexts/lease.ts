import type { EntityManager } from '@mikro-orm/postgresql';
import type { ContextConfiguration } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { Session } from '../postgres/session.ts';
import type { Context } from './context.ts';
import type { CompiledModel } from './orm/compile-model.ts';
import { inRequestContext } from './orm/request-context.ts';

/** What a lease needs from its instance: the named configurations and the models. */
export interface LeaseHost {
  readonly configurations: Readonly<Record<string, ContextConfiguration>>;
  /** The model for a module or a narrow model. Without either, the main store's model. */
  modelOf(definition: object | undefined): CompiledModel;
}

/** The configuration of an EntityManager for which none is named. */
const READ_WRITE: ContextConfiguration = {};

export function configurationNamed(
  host: LeaseHost,
  name: string | undefined,
): ContextConfiguration {
  if (name === undefined) return READ_WRITE;
  const configuration = Object.hasOwn(host.configurations, name) && host.configurations[name];
  if (configuration) return configuration;
  const known = Object.keys(host.configurations).join(', ');
  throw new LeaseholdError(
    'CONFIG_INVALID',
    `No configuration is named "${name}". There are: ${known}.`,
  );
}

/** One tenant's use of one pooled context, from the start of a request or job to its end. */
export class Lease {
  readonly session: Session;
  /** The module whose model `emFor` gives if none is named. Without it, that is the main model. */
  defaultModule: object | undefined;
  readonly #context: Context;
  readonly #host: LeaseHost;
  /** Returns the context to the pool. `leftOpen` says that a transaction had to be rolled back. */
  readonly #release: (leftOpen: boolean) => void;

  constructor(
    session: Session,
    context: Context,
    host: LeaseHost,
    release: (leftOpen: boolean) => void,
  ) {
    this.session = session;
    this.#context = context;
    this.#host = host;
    this.#release = release;
  }

  emFor(definition: object | undefined, configuration: string | undefined): EntityManager {
    this.session.assertLive();
    const model = this.#host.modelOf(definition ?? this.defaultModule);
    return this.#context.emFor(this.session, model, configurationNamed(this.#host, configuration));
  }

  /** Runs `work` so that MikroORM's `RequestContext` gives what `emFor` does for these arguments. */
  inContext<T>(
    definition: object | undefined,
    configuration: string | undefined,
    work: () => T,
  ): T {
    const { config, metadata } = this.#host.modelOf(definition);
    const em = (): EntityManager => this.emFor(definition, configuration);
    const name = config.get('contextName');
    return inRequestContext({ session: this.session, name, metadata, em }, work);
  }

  /** Ending a lease twice does nothing. */
  end(): void {
    if (!this.session.active) return;
    const leftOpen = this.session.end();
    this.#release(leftOpen);
  }
}
