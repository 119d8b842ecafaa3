import { parse } from 'node:querystring';
import type { InjectOptions } from 'fastify';
import type { TenantChoice } from '../config/auth-config.ts';

export const hasHeader = ({ headers = {} }: InjectOptions, name: string): boolean =>
  Object.keys(headers).some((given) => given.toLowerCase() === name.toLowerCase());

/** Makes a request choose the tenant, unless it makes a choice itself. */
export function withChoice(
  request: InjectOptions,
  id: string,
  { header, subdomainOf, query }: TenantChoice = {},
): InjectOptions {
  const withHeader = (name: string, value: string): InjectOptions =>
    hasHeader(request, name)
      ? request
      : { ...request, headers: { ...request.headers, [name]: value } };
  if (header) return withHeader(header, id);
  const url = request.url ?? request.path ?? '/';
  // A subdomain is read in lower case, and a colon would begin the port.
  if (subdomainOf && !/[A-Z:]/.test(id)) {
    const namesHost = typeof url === 'string' ? URL.canParse(url) : url.hostname;
    return namesHost || request.authority ? request : withHeader('host', `${id}.${subdomainOf}`);
  }
  if (!query) return request;
  const given = request.query ?? (typeof url === 'string' ? undefined : url.query);
  const fields = typeof given === 'string' ? (parse(given) as Record<string, string>) : given;
  const inUrl = typeof url === 'string' && new URL(url, 'http://localhost').searchParams.has(query);
  return inUrl ? request : { ...request, query: { [query]: id, ...fields } };
}
