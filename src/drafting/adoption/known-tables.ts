import { nounOf, plainName, singular, wordsOf } from '../../storage/adopt/words.ts';

const listOf = (words: string): string[] => words.trim().split(/\s+/);

const TENANT_NOUNS = listOf(`
  tenant organization organisation org account workspace team company customer client site store
  shop project merchant business agency firm school clinic practice community space realm`);

const PERSON_NOUNS = listOf('user member person profile identity employee staff');

const MEMBER_NOUNS = listOf('member membership collaborator teammate');

const MIGRATION_TABLES = listOf(`
  schema_migrations ar_internal_metadata data_migrations _prisma_migrations knex_migrations
  knex_migrations_lock mikro_orm_migrations django_migrations flyway_schema_history alembic_version
  databasechangelog databasechangeloglock SequelizeMeta __EFMigrationsHistory __drizzle_migrations
  kysely_migration kysely_migration_lock typeorm_metadata goose_db_version gorp_migrations
  doctrine_migration_versions _sqlx_migrations __diesel_schema_migrations pgmigrations phinxlog
  atlas_schema_revisions`).map(plainName);

export const isTenantLike = (table: string): boolean => TENANT_NOUNS.includes(nounOf(table));

export const isPersonLike = (table: string): boolean => PERSON_NOUNS.includes(nounOf(table));

/** Whether a migration tool keeps its history in a table of this name. */
export const isMigrationTable = (table: string): boolean =>
  MIGRATION_TABLES.includes(plainName(table));

/**
 * Whether the name is like `memberships`, or joins the names of the two tables, as `account_users`
 * and `UsersOnTeams` do.
 */
export function isMembershipLike(table: string, tenants: string, people: string): boolean {
  if (MEMBER_NOUNS.includes(nounOf(table))) return true;
  const nouns = wordsOf(table).map(singular);
  const joined = [nounOf(tenants), nounOf(people)];
  return joined.every((noun) => nouns.includes(noun)) && joined.includes(nounOf(table));
}
