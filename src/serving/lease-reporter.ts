import type { Logger } from 'pino';
import type { Context } from '../contexts/context.ts';
import { noteOrigin, noteOutlived } from '../contexts/unawaited-failures.ts';
import type { Log } from '../log.ts';
import type { SessionReporter } from '../postgres/session.ts';

/** Reports one lease's trouble, with its tenant and its route or job. */
export class LeaseReporter implements SessionReporter {
  readonly #log: Log;
  readonly #tenant: string;
  readonly #request: { readonly purpose: string };

  constructor(log: Log, tenant: string, request: { readonly purpose: string }) {
    this.#log = log;
    this.#tenant = tenant;
    this.#request = request;
  }

  warn(message: string, fields?: object): void {
    this.#log.warn({ tenant: this.#tenant, route: this.#request.purpose, ...fields }, message);
  }

  /** Logged at any level but `silent`, because tests usually log only errors. */
  warnOfUnflushed(context: Context): void {
    let entities: string[];
    try {
      entities = context.unflushed();
    } catch {
      // An entity cannot be compared, so it holds a value that was never stored.
      entities = ['unknown'];
    }
    if (entities.length === 0) return;
    const log = this.#log as Partial<Logger> & Log;
    const hidesWarnings = log.level === 'error' || log.level === 'fatal';
    const shown = (hidesWarnings && log.child?.({}, { level: 'warn' })) || log;
    shown.warn(
      { tenant: this.#tenant, route: this.#request.purpose, entities },
      'a lease ended with changes that were never flushed, so they were not stored; call em.flush()',
    );
  }

  noteFailure(error: unknown, outlivedLease: boolean): void {
    noteOrigin(error, { log: this.#log, tenant: this.#tenant, route: this.#request.purpose });
    if (outlivedLease) noteOutlived(error);
  }
}
