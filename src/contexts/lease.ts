import type { EntityManager } from '@mikro-orm/postgresql';
import type { ContextConfiguration } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { Session } from '../postgres/session.ts';
import type { Context } from './context.ts';
import type { Model } from './model.ts';

/** What all leases of one instance have in common. */
export interface LeaseHost {
  readonly configurations: Readonly<Record<string, ContextConfiguration>>;
  /** The model of a definition, or the main one. */
  modelOf(definition: object | undefined): Model;
}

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

/** One use of one context for one tenant. */
export class Lease {
  readonly session: Session;
  readonly #context: Context;
  readonly #host: LeaseHost;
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
    const model = this.#host.modelOf(definition);
    return this.#context.emFor(this.session, model, configurationNamed(this.#host, configuration));
  }

  /** Ending a lease twice does nothing. */
  end(): void {
    if (this.session.active) this.#release(this.session.end());
  }
}
