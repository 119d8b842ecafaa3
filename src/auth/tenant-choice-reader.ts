import type { TenantChoice, TenantRequest } from '../config/auth-config.ts';

/** Reads which tenant a request asks for. The result is not validated. */
export interface TenantChoiceReader {
  /** Where the choice is read from, for error messages: "the x-tenant header", for example. */
  readonly source: string;
  read(request: TenantRequest): unknown;
}

const field = (fields: unknown, name: string): unknown =>
  (fields as Record<string, unknown> | null | undefined)?.[name];

export function createTenantChoiceReader(choice: TenantChoice): TenantChoiceReader {
  const { header, subdomainOf, param, query } = choice;
  if (header) {
    const name = header.toLowerCase();
    return { source: `the ${header} header`, read: ({ headers }) => headers[name] };
  }
  if (subdomainOf) {
    const suffix = `.${subdomainOf.toLowerCase()}`;
    return {
      source: `a subdomain of ${subdomainOf}`,
      read({ hostname }) {
        const host = hostname.toLowerCase().replace(/\.$/, '');
        return host.endsWith(suffix) ? host.slice(0, -suffix.length) : undefined;
      },
    };
  }
  if (param) {
    return { source: `the path parameter ${param}`, read: ({ params }) => field(params, param) };
  }
  if (query) {
    return { source: `the query parameter ${query}`, read: (from) => field(from.query, query) };
  }
  return { source: 'the request', read: (request) => choice.resolve?.(request) };
}
