import Type from 'typebox';
import type { Identity } from '../config/auth-config.ts';
import { tenantIdSchema, uidSchema } from '../config/tenant-input.ts';
import { applySchema } from '../config/validate/apply-schema.ts';
import { isRecord } from '../config/validate/is-record.ts';
import { formatPath, ProblemsError, type InputProblem } from '../config/validate/problems.ts';
import type { Caller } from './caller.ts';

/** The `issuer` of a caller that `auth.authenticate` has identified. */
const APPLICATION_ISSUER = 'application';

const identitySchema = Type.Object({
  tenant: tenantIdSchema,
  tenantUid: Type.Optional(uidSchema),
  subject: Type.Optional(Type.String()),
  scopes: Type.Optional(Type.Array(Type.String())),
  claims: Type.Optional(Type.Object({})),
});

/**
 * Checks an answer of `auth.authenticate`. A null counts as unset, as a row may have one, and other
 * keys are ignored.
 *
 * @throws `INTERNAL`, naming the fields but not their values, which may be secrets.
 */
export function parseIdentity(answer: unknown): Identity {
  const fields = isRecord(answer)
    ? Object.fromEntries(
        Object.keys(identitySchema.properties).map((key) => [key, answer[key] ?? undefined]),
      )
    : answer;
  const problems: InputProblem[] = [];
  const identity = applySchema(identitySchema, fields, {
    report: (path, message) => problems.push({ path: formatPath(path) || 'it', message }),
  });
  // Ignoring this slip would silently switch the check of the uid off.
  const misspelt = Object.keys(isRecord(answer) ? answer : {}).find(
    (key) => key !== 'tenantUid' && /^tenant_?uid$/i.test(key),
  );
  if (misspelt && (fields as Identity).tenantUid === undefined) {
    problems.push({ path: misspelt, message: 'is unknown; did you mean "tenantUid"?' });
  }
  if (problems.length === 0) return identity as Identity;
  throw new ProblemsError('INTERNAL', 'The answer of auth.authenticate', problems);
}

/** The values inside `claims` are not frozen, because they are the application's own objects. */
export function callerOf({ subject, scopes, claims }: Identity, adminScope: string): Caller {
  return Object.freeze({
    subject: subject ?? undefined,
    issuer: APPLICATION_ISSUER,
    scopes: Object.freeze([...new Set(scopes)].filter((scope) => scope !== adminScope)),
    claims: Object.freeze({ ...claims }),
    admin: false,
  });
}
