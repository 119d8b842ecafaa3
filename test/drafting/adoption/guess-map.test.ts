import t from 'tap';
import { chooseTenancy } from '../../../src/drafting/adoption/choose-tenancy.ts';
import { guessMap, summarizeMap } from '../../../src/drafting/adoption/guess-map.ts';

/**
 * Relations from short descriptions. Every table has the primary key `id`. In the list of its other
 * columns, `a?` allows null, `a:uuid` has that type, `a>b` points at the table b, `a>b.c` at its
 * column c, and `a+b` is a unique key.
 */
function relationsOf(tables) {
  const names = Object.keys(tables);
  return names.map((name, oid) => {
    const parts = `id ${tables[name]}`.trim().split(' ');
    const uniques = parts.filter((part) => part.includes('+')).map((part) => part.split('+'));
    const columns = parts
      .filter((part) => !part.includes('+'))
      .map((part) => /^(\w+)(\?)?(?::(\w+))?(?:>(\w+)(?:\.(\w+))?)?$/.exec(part));
    return {
      ...{ oid, name, schema: 'public', kind: 'table', parents: [] },
      columns: columns.map(([, name, nullable, type = 'integer']) => {
        return { name, type, required: !nullable };
      }),
      foreignKeys: columns
        .filter((column) => column[4])
        .map(([, name, , , target, targetColumn = 'id']) => ({
          ...{ columns: [name], cascades: [] },
          ...{ target: names.indexOf(target), targetColumns: [targetColumn] },
        })),
      indexes: [
        { name: 'key', columns: ['id'], primary: true, unique: true },
        ...uniques.map((columns) => ({ name: 'unique', columns, unique: true })),
      ],
    };
  });
}

function guess(tables, { named = undefined, nulls = {} } = {}) {
  const tenancy = chooseTenancy(relationsOf(tables), 'public', named);
  return summarizeMap(guessMap(tenancy, new Map(Object.entries(nulls))));
}

const BASE = { accounts: '', projects: 'account_id>accounts' };

/** The entry of the table `it`, beside accounts and projects. Undefined if it is undecided. */
const entryOf = (it, others = {}, nulls?) =>
  guess({ ...BASE, ...others, it }, { named: 'accounts', nulls: { it: nulls } }).tables.it;

const usersEntry = (tables, nulls?) =>
  guess({ ...BASE, users: '', ...tables }, { named: 'accounts', nulls: { users: nulls } }).tables
    .users;

t.test('the tenants table is the tenant-like one that covers the most tables', async (t) => {
  const { tenants } = guess({
    users: '',
    ...Object.fromEntries([...'abcde'].map((name) => [name, 'user_id>users'])),
    Organisations: '',
    teams: 'orgId>Organisations',
    projects: 'team_id>teams',
    tasks: 'project_id>projects',
  });
  t.strictSame(tenants, { table: 'Organisations', key: 'id' });
});

t.test('an unconvincing tenants table is refused, with the candidates', async (t) => {
  const question = /Name it with --tenants-table/;
  t.throws(() => guess({ users: '', posts: 'user_id>users' }), /users, which covers 1 table/);
  t.throws(() => guess({ ...BASE, shops: '', items: 'shop_id>shops' }), question, 'a tie');
  t.throws(() => guess({ ...BASE, a: '', b: '', c: '', d: '', e: '' }), question, 'too few');
  t.throws(() => guess({ notes: '' }), question, 'no candidate');
  t.throws(() => guess(BASE, { named: 'acounts' }), /Did you mean accounts\?/);
  t.equal(guess({ users: '', a: 'user_id>users' }, { named: 'users' }).tenants.table, 'users');
});

t.test('the key is the column that most keys point at', async (t) => {
  const bySlug = 'shop:text>shops.slug';
  t.has(guess({ shops: 'slug:text', a: bySlug, b: bySlug, c: 'shop_id>shops' }), {
    tenants: { key: 'slug' },
    tables: { a: { column: 'shop' }, c: { parent: 'shops' } },
  });
});

t.test('a required column is the tenant column by its key or by the usual name', async (t) => {
  t.strictSame(entryOf('owner_id>accounts'), { column: 'owner_id' });
  t.strictSame(entryOf('payee_id>accounts account_id>accounts'), { column: 'account_id' });
  t.strictSame(entryOf('accountId:bigint'), { column: 'accountId' });
  t.equal(entryOf('payee_id>accounts payer_id>accounts project_id>projects'), undefined);
  t.equal(entryOf('account_id:uuid'), undefined, 'a type that does not fit');
  t.equal(entryOf('account_id>ledgers', { ledgers: '' }), undefined, 'a key to another table');
  t.strictSame(guess({ companies: '', a: 'tenant_id', stores: 'tenant_id' }).tables.a, {
    column: 'tenant_id',
  });
});

t.test('a name is not the usual one because a single key has it', async (t) => {
  const map = guess({ accounts: '', a: 'owner_id>accounts', b: 'owner_id', c: 'owner_id' });
  t.strictSame(map.undecided, ['b', 'c']);
});

t.test('a nullable column needs the usual name, and no row with null', async (t) => {
  t.strictSame(entryOf('account_id?', {}, 'none'), { column: 'account_id' });
  t.equal(entryOf('last_account_id?>accounts', {}, 'none'), undefined);
  for (const nulls of ['some', 'unknown', undefined])
    t.equal(entryOf('account_id?>accounts project_id>projects', {}, nulls), undefined);
});

t.test('a parent is found by the shortest chain of required keys', async (t) => {
  const tasks = { tasks: 'project_id>projects' };
  t.strictSame(entryOf('task_id>tasks', tasks), { parent: 'tasks' });
  t.strictSame(entryOf('task_id>tasks project_id>projects', tasks), { parent: 'projects' });
  t.strictSame(entryOf('copy_of?>projects project_id>projects'), {
    parent: 'projects',
    columns: ['project_id'],
  });
  t.equal(entryOf('project_id?>projects'), undefined, 'a nullable key');
  t.equal(entryOf('self_id>it other_id>other', { other: 'it_id>it' }), undefined, 'a cycle');
});

t.test('people are seen through a membership table', async (t) => {
  const members = 'account_id>accounts user_id>users';
  const through = { through: 'memberships' };
  t.strictSame(usersEntry({ memberships: members }), through);
  t.strictSame(usersEntry({ seats: `${members} user_id+account_id` }), { through: 'seats' });
  t.strictSame(
    usersEntry({ preferences: `${members} user_id+account_id`, memberships: members }),
    through,
  );
  for (const columns of [`invited_by>users ${members}`, 'account_id user_id'])
    t.strictSame(usersEntry({ memberships: columns }), { ...through, columns: ['user_id'] });
  for (const users of ['account_id?>accounts', 'current_id>accounts', 'project_id>projects'])
    t.strictSame(usersEntry({ users, memberships: members }, 'none'), through, users);
  t.strictSame(usersEntry({ users: 'account_id>accounts', memberships: members }), {
    column: 'account_id',
  });
});

t.test('nothing else is seen through another table', async (t) => {
  const members = 'account_id>accounts user_id>users';
  t.equal(usersEntry({ posts: members }), undefined);
  t.equal(usersEntry({ memberships: 'account_id>accounts user_id?>users' }), undefined);
  t.equal(usersEntry({ memberships: members, account_users: members }), undefined, 'a tie');
  t.equal(entryOf('', { plans: 'account_id>accounts it_id>it account_id+it_id' }), undefined);
  t.equal(entryOf('user_id>users', { users: '', memberships: members }), undefined, 'sessions');
});

t.test("migration tools' tables are closed, and Leasehold's are not listed", async (t) => {
  const map = guess({ ...BASE, SequelizeMeta: '', alembic_version: '', leasehold_migrations: '' });
  t.strictSame(map.tables, {
    projects: { column: 'account_id' },
    SequelizeMeta: 'closed',
    alembic_version: 'closed',
  });
  t.strictSame(map.undecided, []);
});
