import t from 'tap';
import { startAdopted, trackerMap, trackerSql } from '../../support/adoption.ts';

const { old, status, names, withTenant } = await startAdopted(t, {
  sql: `${trackerSql()}
    create schema util; grant usage on schema util to public;
    do $$ begin execute format('alter role %I set search_path = public, util', current_user); end $$;
    create function util.user_named(wanted text) returns integer return case wanted when 'a' then 1 else 2 end;
    create function set_user() returns trigger language plpgsql as $$
      begin new.user_id := coalesce(new.user_id, user_named(new.name)); return new; end $$;
    create trigger set_user before insert on memberships for each row execute function set_user();

    create table avatars (id integer primary key, name text);
    insert into avatars values (1, 'a'), (2, 'b');
    alter table users add avatar_id integer references avatars;
    update users set avatar_id = id where id < 3;
    create table profiles (user_id integer not null references users, project_id integer references projects on delete set null, name text);

    create table activity (account_id integer not null, user_id integer references users deferrable initially deferred);
    create function log_removal() returns trigger language plpgsql as $$
      begin insert into activity (user_id) values (old.user_id); return null; end $$;
    create trigger log_removal after delete on memberships for each row execute function log_removal();

    create table archived_projects () inherits (projects);
    create table boards (id integer primary key, account_id integer not null, name text);
    create table cards (board_id integer, name text);
    insert into boards values (1, 1, 'a'), (2, 2, 'b'); insert into cards values (1, 'a'), (2, 'b');

    alter table projects add unique (account_id, id);
    alter table templates add project_id integer, add foreign key (account_id, project_id) references projects (account_id, id) on delete set null;
    create table todos (project_id integer not null default 1 references projects on delete set default, name text);

    create table plans (code text references countries on update cascade, uses integer);
    insert into plans values ('NL', 0);
    create function count_use() returns void language sql security definer as 'update plans set uses = uses + 1';`,
  adopts: trackerMap({
    users: { through: 'memberships', columns: 'user_id', write: true },
    avatars: { through: 'users' },
    profiles: { parent: 'users' },
    activity: { column: 'account_id' },
    boards: { column: 'account_id' },
    cards: { parent: 'boards', columns: 'board_id' },
    todos: { parent: 'projects' },
    plans: 'global',
  }),
});

t.test(
  "a user that the team's own trigger fills in is checked, on the owner's search path",
  async (t) => {
    t.equal(await status('a', `insert into memberships (name) values ('b')`), 404);
    t.equal(
      await status('a', `insert into memberships (name) values ('a') on conflict do nothing`),
      200,
    );
  },
);

t.test('a writable user leads on to a through table, and captures nothing there', async (t) => {
  t.same(await names('a', 'avatars'), ['a']);
  t.equal(await status('a', 'update users set avatar_id = 2'), 404);
  t.equal(await status('a', `update users set country = 'NL'`), 200);
  t.same(await old('select id from users where country is not null order by 1'), [
    { id: 1 },
    { id: 3 },
  ]);
});

t.test('a read-only user leads on to a through table too', async (t) => {
  const sql = `${trackerSql()} insert into countries values ('DE', 'Germany'); update users set country = 'NL' where id = 1`;
  const app = await startAdopted(t, {
    sql,
    adopts: trackerMap({ countries: { through: 'users' } }),
  });
  t.same(
    [await app.names('a', 'countries'), await app.names('b', 'countries')],
    [['Netherlands'], []],
  );
});

t.test("a member's removal can be logged, before it or by a trigger", async (t) => {
  await withTenant('b', ({ em }) =>
    em.execute(
      'insert into activity (user_id) values (3); delete from memberships where user_id = 3',
    ),
  );
  t.equal((await old('table activity')).length, 2);
  t.equal(await status('b', 'insert into activity (user_id) values (3)'), 404);
});

t.test("an inheritance child cannot claim another tenant's children", async (t) => {
  t.equal(await status('a', `insert into archived_projects (id, name) values (2, 'mine')`), 200);
  t.same(await names('a', 'tasks'), ['a']);
  t.equal(await status('a', 'insert into todos (project_id) values (2)'), 404);
  await old('truncate archived_projects');
});

t.test("a deleted parent's key is taken while rows without a constraint have it", async (t) => {
  t.equal(await status('b', 'delete from boards'), 200);
  t.equal(await status('a', 'insert into boards (id) values (2)'), 409);
  t.equal(await status('a', 'update boards set id = 2'), 409);
  t.equal(
    await status(
      'a',
      `insert into boards (id) values (1), (3) on conflict (id) do update set name = 'a'`,
    ),
    200,
  );
  t.same(await names('a', 'cards'), ['a']);
});

t.test("a key's action cannot give a row away", async (t) => {
  const remove = (tenant) => status(tenant, 'delete from projects where id = 50');
  await old(
    `insert into projects (id, account_id) values (50, 2); update templates set project_id = 50 where id = 2`,
  );
  t.equal(await remove('b'), 409, 'to everyone, as a template');
  await old(`update templates set project_id = null; insert into todos values (50, 'b')`);
  t.equal(await remove('b'), 409, "to the tenant of the key's default");
  await old(`truncate todos; insert into profiles values (2, 50, 'b')`);
  t.equal(await remove('b'), 200, "but it clears a pointer in a row of the tenant's own user");
});

t.test("a definer function's write is not taken for a cascade", async (t) => {
  t.equal(await status('a', 'select count_use()'), 200);
  t.same(await old('select uses from plans'), [{ uses: 1 }]);
});
