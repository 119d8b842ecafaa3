import { createPublicKey, type JsonWebKeyInput } from 'node:crypto';
import type { IssuerConfig } from './auth-config.ts';
import {
  PUBLIC_KEY_ALGORITHMS,
  SECRET_ALGORITHMS,
  TENANT_PLACEHOLDER,
  type AuthSettings,
  type IssuerSettings,
} from './auth-settings.ts';

const MIN_SECRET_BYTES = 32;
const MIN_RSA_BITS = 2048;

interface AuthProblem {
  /** The path of the setting, relative to `auth`. */
  path: (string | number)[];
  message: string;
}

/**
 * Checks the rules that `authSchema` cannot express. Messages never quote a setting's value, which
 * could be a secret.
 */
export function checkAuth({ issuers, tenantChoice }: AuthSettings): AuthProblem[] {
  const problems: AuthProblem[] = [];
  for (const [index, entry] of issuers.entries()) {
    const found = [...issuerProblems(entry), ...keyProblems(entry)];
    if (issuers.findIndex(({ issuer }) => issuer === entry.issuer) < index) {
      found.push(['issuer', 'is listed twice; keep one entry, with a list of audiences if needed']);
    }
    problems.push(...found.map(([key, message]) => ({ path: ['issuers', index, key], message })));
  }
  if (tenantChoice) {
    const sources = ['header', 'subdomainOf', 'param', 'query', 'resolve'] as const;
    if (sources.filter((source) => tenantChoice[source] !== undefined).length !== 1) {
      problems.push({ path: ['tenantChoice'], message: `needs one of ${sources.join(', ')}` });
    }
    if (!['undefined', 'function'].includes(typeof tenantChoice.resolve)) {
      problems.push({ path: ['tenantChoice', 'resolve'], message: 'must be a function' });
    }
  }
  return problems;
}

/** Why keys must not be fetched from this URL, or undefined if the URL is acceptable. */
export function keyUrlProblem(value: string, allowHttp = false): string | undefined {
  const url = URL.parse(value);
  if (!url || !/^https?:$/.test(url.protocol)) return 'must be an https URL';
  if (url.username || url.password) return 'must not hold a user name or password';
  const loopback = /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname);
  if (url.protocol === 'https:' || loopback || allowHttp) return undefined;
  return 'must use https; set allowHttp if the network to that host is trusted';
}

/** The problems of one issuer, each with the setting that it is about. */
type IssuerProblems = Generator<[setting: keyof IssuerConfig, message: string]>;

function* issuerProblems({ issuer, admin, tenants, tenantClaim }: IssuerSettings): IssuerProblems {
  const templated = issuer.includes(TENANT_PLACEHOLDER);
  if (/[{}]/.test(issuer.replace(TENANT_PLACEHOLDER, ''))) {
    yield ['issuer', `may hold one placeholder, spelled ${TENANT_PLACEHOLDER}`];
  }
  if (admin && templated) {
    yield [
      'admin',
      'would let every customer grant the admin scope; set it on a separate entry for your own issuer, without a placeholder',
    ];
  }
  if (admin && tenants) {
    yield ['admin', 'cannot go with tenants, because the admin API reaches every tenant'];
  }
  if (tenantClaim === false && (templated || !tenants)) {
    yield ['tenantClaim', `can be false only with tenants, and without ${TENANT_PLACEHOLDER}`];
  }
}

function* keyProblems(entry: IssuerSettings): IssuerProblems {
  const sources = ['discoveryUrl', 'jwksUrl', 'jwks', 'publicKey', 'secret'] as const;
  const [source, second] = sources.filter((name) => entry[name] !== undefined);
  if (second) yield [second, `cannot go with ${source}; give one source of keys`];
  if (!source) {
    const problem = entry.issuer.includes(TENANT_PLACEHOLDER)
      ? `cannot hold ${TENANT_PLACEHOLDER}`
      : keyUrlProblem(entry.issuer, entry.allowHttp);
    if (problem) yield ['issuer', `${problem} (for discovery; or give ${sources.join(', ')})`];
  }
  for (const name of ['discoveryUrl', 'jwksUrl'] as const) {
    const problem = entry[name] && keyUrlProblem(entry[name], entry.allowHttp);
    if (problem) yield [name, problem];
  }
  if (entry.secret && Buffer.byteLength(entry.secret) < MIN_SECRET_BYTES) {
    yield ['secret', `must be at least ${MIN_SECRET_BYTES} bytes long`];
  }
  if (entry.secret?.includes('-----BEGIN')) yield ['secret', 'is PEM text; give it as publicKey'];
  const unusable = entry.publicKey && publicKeyProblem(entry.publicKey);
  if (unusable) yield ['publicKey', unusable];
  for (const [index, key] of (entry.jwks?.keys ?? []).entries()) {
    const problem = publicKeyProblem({ key, format: 'jwk' });
    if (problem) yield ['jwks', `key ${index} ${problem}`];
  }
  const suitable = entry.secret ? SECRET_ALGORITHMS : PUBLIC_KEY_ALGORITHMS;
  if (entry.algorithms?.some((name) => !suitable.includes(name))) {
    yield ['algorithms', `must be among ${suitable.join(', ')} for this source of keys`];
  }
}

function publicKeyProblem(input: string | JsonWebKeyInput): string | undefined {
  if (typeof input === 'string' ? input.includes('PRIVATE KEY') : 'd' in input.key) {
    return 'is a private key; give only the public key';
  }
  try {
    const bits = createPublicKey(input).asymmetricKeyDetails?.modulusLength;
    return bits && bits < MIN_RSA_BITS ? `must have at least ${MIN_RSA_BITS} bits` : undefined;
  } catch {
    return `is not a public key in ${typeof input === 'string' ? 'PEM' : 'JWK'} form`;
  }
}
