import {
  DefaultLogger,
  type Configuration,
  type LogContext,
  type SessionContext,
} from '@mikro-orm/core';
import { PostgreSqlConnection } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import type { ContextAccess } from '../../postgres/context-access.ts';
import type { Session } from '../../postgres/session.ts';
import { noteOutlived } from '../unawaited-failures.ts';
import type { SiblingManager } from './sibling-managers.ts';

/** What an EntityManager knows about the lease that it is attached to. */
export interface AttachedLease {
  readonly session: Session;
  readonly access: ContextAccess;
  /** Unique in the process. MikroORM uses the name to find the fork of the current transaction. */
  readonly name: string;
  /** The lease's other writable EntityManagers on the same store. */
  readonly siblings: () => SiblingManager[];
}

/** What a connection asks of the EntityManager whose statements it sends. */
export interface ConnectionUser {
  /** Undefined in a fork. */
  readonly proxy: unknown;
  /** Whether it joins no transaction but its own. */
  readonly standsApart: boolean;
  getSessionContext(): SessionContext | undefined;
}

function refuse(method: string): never {
  const message = `${method}() is not available: a lease has no client of its own, and no single address. Use em.execute() or em.getKysely().`;
  throw new LeaseholdError('CONFIG_INVALID', message);
}

/**
 * MikroORM's connection for one EntityManager on one lease. It opens no socket: statements go to the
 * lease's session, so any object that keeps this connection stops working when the lease ends.
 */
export class AttachedConnection extends PostgreSqlConnection {
  lease: AttachedLease | undefined;
  /** Finds the EntityManager. In a transaction's callback, that may be the transaction's fork. */
  protected findUser: (() => ConnectionUser) | undefined;
  /** The constructed connection. Only it has the private fields that MikroORM's methods need. */
  private readonly original = this;

  /** Called only when a model is compiled. That connection is attached to no lease. */
  constructor(config: Configuration) {
    super(config, { name: config.get('name') ?? config.get('dbName') });
  }

  /** A connection for the lease. It inherits, since MikroORM's constructor is slow. */
  attachedTo(lease: AttachedLease, findUser: () => ConnectionUser): this {
    const connection = Object.create(this.original) as this;
    connection.lease = lease;
    connection.findUser = findUser;
    return connection;
  }

  /** Throws if there is no lease, or if it has ended. */
  get activeLease(): AttachedLease {
    if (!this.lease) {
      const error = new LeaseholdError('LEASE_ENDED', 'This context is not on a lease.');
      noteOutlived(error);
      throw error;
    }
    this.lease.session.assertLive();
    return this.lease;
  }

  override async connect(): Promise<void> {}

  override async close(): Promise<void> {}

  override async initClient(): Promise<void> {}

  override async checkConnection(): ReturnType<PostgreSqlConnection['checkConnection']> {
    try {
      await this.getClient()
        .selectNoFrom((sql) => sql.lit(1).as('one'))
        .execute();
      return { ok: true };
    } catch (error) {
      return { ok: false, reason: (error as Error).message, error: error as Error };
    }
  }

  override async getNativeClient(): Promise<never> {
    return refuse('getNativeClient');
  }

  override createKysely(): never {
    return refuse('createKysely');
  }

  override createKyselyDialect(): never {
    return refuse('createKyselyDialect');
  }

  override getConnectionOptions(): never {
    return refuse('getConnectionOptions');
  }

  /** False if a query's log entry would certainly be dropped, so that none need be made. */
  protected mayLog(context: LogContext | undefined): boolean {
    return (
      this.logger.logQuery !== DefaultLogger.prototype.logQuery ||
      this.logger.isEnabled('query', context) ||
      typeof this.config.get('slowQueryThreshold') === 'number'
    );
  }

  protected override logQuery(query: string, context?: LogContext): void {
    if (this.mayLog(context)) super.logQuery.call(this.original, query, context);
  }
}
