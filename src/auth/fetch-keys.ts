import { createLocalJWKSet, type JSONWebKeySet, type JWTVerifyGetKey } from 'jose';
import type { IssuerSettings } from '../config/auth-settings.ts';
import { keyUrlProblem } from '../config/check-auth.ts';
import { messageOf } from '../errors.ts';

const MAX_DOCUMENT_BYTES = 1024 * 1024;

/** Fetches an issuer's key set. Discovery is repeated each time, in case `jwks_uri` has changed. */
export async function fetchKeys(
  issuer: IssuerSettings,
  timeoutMs: number,
): Promise<JWTVerifyGetKey> {
  const signal = AbortSignal.timeout(timeoutMs);
  const url = issuer.jwksUrl ?? (await discover(issuer, signal));
  const document = await fetchJson(url, signal);
  if (!Array.isArray(document?.keys))
    throw new Error(`${withoutQuery(url)} is not a JSON Web Key Set`);
  return createLocalJWKSet({ keys: document.keys as JSONWebKeySet['keys'] });
}

async function discover(settings: IssuerSettings, signal: AbortSignal): Promise<string> {
  const { issuer, discoveryUrl, allowHttp } = settings;
  const url = discoveryUrl ?? `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`;
  const document = await fetchJson(url, signal);
  if (document?.issuer !== issuer) {
    const named = JSON.stringify(document?.issuer ?? null).slice(0, 200);
    throw new Error(`${withoutQuery(url)} is for the issuer ${named}, not "${issuer}"`);
  }
  const jwksUrl = typeof document.jwks_uri === 'string' ? document.jwks_uri : '';
  const problem = keyUrlProblem(jwksUrl, allowHttp);
  if (problem) throw new Error(`The jwks_uri in ${withoutQuery(url)} ${problem}`);
  return jwksUrl;
}

async function fetchJson(
  url: string,
  signal: AbortSignal,
): Promise<Record<string, unknown> | null> {
  try {
    // Redirects are not followed, because one could lead to a URL without TLS.
    const response = await fetch(url, { signal, redirect: 'manual' });
    if (response.status !== 200 || !response.body) {
      await response.body?.cancel();
      throw new Error(`the status is ${response.status}`);
    }
    const chunks: Uint8Array[] = [];
    let bytes = 0;
    for await (const chunk of response.body as AsyncIterable<Uint8Array>) {
      bytes += chunk.length;
      if (bytes > MAX_DOCUMENT_BYTES) throw new Error('the reply is larger than 1 MiB');
      chunks.push(chunk);
    }
    return JSON.parse(new TextDecoder().decode(Buffer.concat(chunks))) as Record<string, unknown>;
  } catch (error) {
    throw new Error(`Cannot read ${withoutQuery(url)}: ${reasonOf(error)}`, { cause: error });
  }
}

function reasonOf(error: unknown): string {
  if (error instanceof SyntaxError) return 'the reply is not JSON';
  // fetch says only "fetch failed" and keeps the reason in `cause`.
  return messageOf((error instanceof Error && error.cause) || error);
}

/** Strips the query from a URL for messages, because some providers put an API key there. */
const withoutQuery = (url: string): string => url.replace(/[?#].*/s, '');
