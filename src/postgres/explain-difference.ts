import pg from 'pg';

interface Difference {
  code: string;
  /** The PostgreSQL function that raises the error. Unlike the message, it is never translated. */
  routine: RegExp;
  explanation: string;
}

/** The errors that SQL gets in a managed placement, though it works on the same tables elsewhere. */
const DIFFERENCES: Difference[] = [
  {
    code: '42P10',
    routine: /^infer_arbiter_indexes$/,
    explanation:
      'Every unique key of a tenant table starts with tenant_id, so raw SQL must name it: on conflict (tenant_id, code).',
  },
  {
    code: '42803',
    routine: /grouped_columns/,
    explanation:
      'The primary key of a tenant table starts with tenant_id, so raw SQL that groups by the key must name it: group by tenant_id, id.',
  },
  {
    code: '42501',
    routine: /^aclcheck_error|setval|SetSequence/,
    explanation:
      "A lease may read and write its tenant's rows. It cannot truncate a table (use delete), change the schema, write to a global table or set a sequence.",
  },
];

/** Adds a sentence to the message of such an error, which names the cause. Its code stays. */
export function explainDifference(error: unknown, isManaged: () => boolean): void {
  if (!(error instanceof pg.DatabaseError)) return;
  const found = DIFFERENCES.find(
    ({ code, routine }) => code === error.code && routine.test(error.routine ?? ''),
  );
  if (!found || error.message.endsWith(found.explanation) || !isManaged()) return;
  error.message += `. ${found.explanation}`;
}
