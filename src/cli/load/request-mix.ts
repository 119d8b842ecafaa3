import { randomInt } from 'node:crypto';
import type { TenantFixture } from './fixtures.ts';
import type { HttpRequest } from './http-connection.ts';
import type { LoadOptions } from './load-options.ts';
import { zipf } from './zipf.ts';

/** The share of reads that list products. The other reads get one product by id. */
const LIST_SHARE = 0.2;
const MAX_PRICE_CENTS = 100_000;

export interface LoadRequest extends HttpRequest {
  tenant: TenantFixture;
  kind: 'get' | 'list' | 'write';
}

/** Returns a function that draws a random request, according to `--skew` and `--writes`. */
export function requestMix(
  url: URL,
  tenants: TenantFixture[],
  { skew, writes: writePercent }: Pick<LoadOptions, 'skew' | 'writes'>,
): () => LoadRequest {
  const pickTenant = zipf(tenants, skew);
  const productsPath = `${url.pathname.replace(/\/+$/, '')}/v1/products`;

  return () => {
    const tenant = pickTenant(Math.random());
    const { productIds } = tenant;
    const { authorization } = tenant.api;
    const isWrite = Math.random() * 100 < writePercent;
    if (!isWrite && Math.random() < LIST_SHARE) {
      const path = `${productsPath}?limit=20`;
      return { tenant, kind: 'list', method: 'GET', path, authorization };
    }
    const path = `${productsPath}/${productIds[randomInt(productIds.length)]}`;
    if (!isWrite) return { tenant, kind: 'get', method: 'GET', path, authorization };
    const body = `{"priceCents":${randomInt(1, MAX_PRICE_CENTS)}}`;
    return { tenant, kind: 'write', method: 'PATCH', path, authorization, body };
  };
}
