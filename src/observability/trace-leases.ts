import {
  diag,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Span,
  type Tracer,
} from '@opentelemetry/api';
import { LeaseholdError } from '../errors.ts';
import type { Session } from '../postgres/session.ts';
import { withoutValues } from '../postgres/statement.ts';
import type { LeaseRequest, Leases } from '../serving/leases.ts';

interface Traced {
  readonly tracer: Tracer;
  readonly span: Span;
  connectionWaitMs: number;
  databaseMs: number;
  statements: number;
}

/**
 * Gives each lease a span under the caller's, and each statement one under its lease's. Without a
 * provider, or in a trace that is not sampled, the first span records nothing and no more is done.
 */
export function traceLeases(leases: Leases): void {
  const open = new Map<Session, Traced>();

  leases.on(
    'lease',
    guarded((tenant, waitedMs, session, request) => {
      const traced = begin(tenant, waitedMs, request);
      if (traced) open.set(session, traced);
    }),
  );

  leases.on(
    'acquireFailed',
    guarded((tenant, waitedMs, error, request) => {
      const traced = begin(tenant, waitedMs, request);
      if (!traced) return;
      traced.span.setAttribute(
        'error.type',
        error instanceof LeaseholdError ? error.code : '_OTHER',
      );
      traced.span.setStatus({ code: SpanStatusCode.ERROR });
      end(traced);
    }),
  );

  leases.on('connectionWait', (_tenant, ms, session) => {
    const traced = open.get(session);
    if (traced) traced.connectionWaitMs += ms;
  });

  leases.on(
    'statement',
    guarded((tenant, statement, ms, session) => {
      const traced = open.get(session);
      if (!traced) return;
      traced.databaseMs += ms;
      traced.statements++;
      const now = performance.now();
      const attributes = {
        'leasehold.tenant': tenant,
        'db.system.name': 'postgresql',
        'db.query.text': withoutValues(statement),
      };
      const options = { kind: SpanKind.CLIENT, startTime: now - ms, attributes };
      const parent = trace.setSpan(ROOT_CONTEXT, traced.span);
      traced.tracer.startSpan('leasehold.statement', options, parent).end(now);
    }),
  );

  leases.on(
    'ended',
    guarded((session) => {
      const traced = open.get(session);
      if (!traced) return;
      open.delete(session);
      end(traced);
    }),
  );
}

/** A span processor of the host's that throws must neither strand a lease nor fail a write. */
function guarded<A extends unknown[]>(listener: (...args: A) => void): (...args: A) => void {
  return (...args) => {
    try {
      listener(...args);
    } catch (error) {
      diag.error('Leasehold could not record a span.', error);
    }
  };
}

function begin(tenant: string, waitedMs: number, request: LeaseRequest): Traced | undefined {
  // Asked for each time, because the host may register its provider after Leasehold has started.
  const tracer = trace.getTracer('leasehold');
  const span = tracer.startSpan('leasehold.lease', {
    startTime: performance.now() - waitedMs,
    attributes: { 'leasehold.tenant': tenant },
  });
  if (!span.isRecording()) return undefined;
  span.setAttributes({
    'leasehold.purpose': request.purpose,
    'leasehold.context_wait_ms': waitedMs,
  });
  return { tracer, span, connectionWaitMs: 0, databaseMs: 0, statements: 0 };
}

function end({ span, connectionWaitMs, databaseMs, statements }: Traced): void {
  span.setAttributes({
    'leasehold.connection_wait_ms': connectionWaitMs,
    'leasehold.database_ms': databaseMs,
    'leasehold.statements': statements,
  });
  span.end(performance.now());
}
