import { raw, type Platform } from '@mikro-orm/core';
import type { AbstractSqlDriver } from '@mikro-orm/postgresql';

let answer: boolean | undefined;

/**
 * Whether the installed MikroORM lets a null in the list of `$in` match null, and one in `$nin`
 * exclude it. Version 7.2.5 does not, and 7.2.16 does, so this looks at the SQL that it writes.
 */
export function listsMatchNull(platform: Platform): boolean {
  if (answer === undefined) {
    const driver = platform.getConfig().getDriver() as AbstractSqlDriver;
    const anyEntity = [...driver.getMetadata()].find((meta) => !meta.embeddable && !meta.virtual);
    if (!anyEntity) return false;
    const builder = driver.createQueryBuilder(anyEntity.class);
    builder.where({ [raw('probe')]: { $in: [null] } } as never);
    answer = builder.getQuery().includes('probe is null');
  }
  return answer;
}
